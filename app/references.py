"""Finds the arrays that a request names instead of sending: uploads, and those of earlier jobs."""

from dataclasses import dataclass
from pathlib import Path

from robustam.errors import InputError
from robustam.formats.base import Decoded
from robustam.problem.pieces import PIECE_FIELDS
from robustam.schema.fields import IdReference, JobReference
from robustam.schema.request import OPERATOR_ARRAY_FIELDS, field_path
from robustam.store.arrays import StoredArray, stage
from robustam.store.content import Content
from robustam.store.gathering import sealed
from robustam.store.ledger import Record
from robustam.store.results import read_bundle
from robustam.store.spec import JobSpec
from robustam.store.store import Store

#: An array, and those of its blobs that are not yet files of the store.
Found = tuple[StoredArray, dict[str, Content]]


@dataclass
class Finder:
    store: Store
    owner: str
    #: The request's idempotency key, if it has one.
    once: str | None
    folder: Path | None

    def find(self, name: str, reference: IdReference | JobReference) -> Found:
        ledger, field = self.store.ledger, field_path(name)
        if isinstance(reference, IdReference):
            if reference.id.isascii() and (stored := ledger.array(reference.id, self.owner)):
                return StoredArray.model_validate_json(stored), {}
            missing = InputError(
                f"{field}.id", "There is no such array.", "Upload it to /arrays again."
            )
        else:
            if reference.job.isascii() and (record := ledger.job(reference.job, self.owner)):
                if reference.result is not None:
                    return self._result(record, reference.result, f"{field}.result")
                return self._input(record, reference.array or "", f"{field}.array")
            missing = InputError(
                f"{field}.job", "There is no such job.", "Check the id, or send the array again."
            )
        # A repeat still finds its own job after what it names was deleted.
        if self.once and (earlier := ledger.job_submitted_as(self.once, self.owner)):
            spec = JobSpec.model_validate_json(earlier["spec"])
            holder = spec.request["operator"] if name in OPERATOR_ARRAY_FIELDS else spec.request
            if holder.get(name) == reference.model_dump(exclude_none=True):
                return self._kept(spec.inputs[name])
        raise missing

    def _input(self, record: Record, name: str, field: str) -> Found:
        spec = JobSpec.model_validate_json(record["spec"])
        if name in PIECE_FIELDS and "pieces" in record:  # a scan that is open, or was cancelled
            assert self.folder
            spec, contents = sealed(self.store, record, self.folder)
            return spec.inputs[name], {blob: contents[blob] for blob in spec.inputs[name].blobs}
        if name not in spec.inputs:
            cause = f'The job has no input "{name}", only: {", ".join(spec.inputs) or "none"}.'
            raise InputError(field, cause, 'Name one of those, or an array of its "result".')
        return self._kept(spec.inputs[name])

    def _kept(self, array: StoredArray) -> Found:
        return array, {**self.store.ledger.blobs.journalled(array.blobs)}

    def _result(self, record: Record, name: str, field: str) -> Found:
        if record["status"] != "succeeded":
            cause = f"The job has no result: its status is {record['status']}."
            raise InputError(field, cause, "Wait for it, or stop it to keep what it has.")
        if name not in (names := record["extras"].split()):
            cause = f'The result has no "{name}", only: {", ".join(names)}.'
            raise InputError(field, cause, 'Name one of those, or an input with "array".')
        values = read_bundle(self.store.content(record["result"]), (name,))[1][name]
        self.store.require_space(values.nbytes)
        units = ["pixel"] if name == "positions" else None
        return stage(Decoded(values, "result", dataset=name, units=units), self.folder)
