"""All that a worker needs to know of a job, as its record keeps it."""

from typing import Any

from pydantic import BaseModel

from robustam.store.arrays import StoredArray


class JobSpec(BaseModel):
    #: Complete with its defaults, so that a later version runs it as it was meant.
    request: dict[str, Any]
    inputs: dict[str, StoredArray]

    @property
    def blobs(self) -> list[str]:
        return sorted({blob for array in self.inputs.values() for blob in array.blobs})
