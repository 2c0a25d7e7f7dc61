"""Results and checkpoints as blobs: one line of JSON, then arrays in .npy form, end to end."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from robustam.result import ARRAY_FIELDS, Result
from robustam.store.ledger import FORMAT_VERSION
from solvers.arrays import Array


def write_bundle(path: Path, summary: dict[str, Any], arrays: dict[str, Array]) -> None:
    header = {"version": FORMAT_VERSION, "summary": summary, "arrays": list(arrays)}
    with path.open("wb") as file:
        file.write(json.dumps(header).encode() + b"\n")
        for values in arrays.values():
            npy_format.write_array(
                file, np.ascontiguousarray(values), version=(1, 0), allow_pickle=False
            )


def read_bundle(
    path: Path, wanted: Collection[str], most_entries: float = np.inf
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The summary, and those of the wanted arrays that are small enough."""
    arrays = {}
    with path.open("rb") as file:
        header = json.loads(file.readline())
        names = header["arrays"]
        while names and not set(names).isdisjoint(wanted):
            name, *names = names
            npy_format.read_magic(file)
            shape, _, dtype = npy_format.read_array_header_1_0(file)
            count = int(np.prod(shape))
            if name in wanted and count <= most_entries:
                arrays[name] = np.frombuffer(file.read(count * dtype.itemsize), dtype).reshape(
                    shape
                )
            else:
                file.seek(count * dtype.itemsize, 1)
    return header["summary"], arrays


def read_result(path: Path, **more: Any) -> Result:
    summary, arrays = read_bundle(path, ARRAY_FIELDS)
    return Result.from_summary(summary, **arrays, **more)
