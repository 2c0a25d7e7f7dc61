"""Results and checkpoints as blobs: one line of JSON, then arrays in .npy form, end to end."""

import io
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from robustam.result.record import ARRAY_FIELDS, Result
from robustam.schema import quick_json
from robustam.store.content import SMALL_BYTES, WORTH_MAPPING, Content, opened
from robustam.store.ledger import FORMAT_VERSION
from robustam.store.store import Store
from solvers.runtime.arrays import Array


@contextmanager
def staged_bundle(
    store: Store, summary: dict[str, Any], arrays: dict[str, Array]
) -> Iterator[Content]:
    size = sum(values.nbytes for values in arrays.values())
    store.require_space(size, for_a_result=True)
    if size <= SMALL_BYTES:
        write_bundle(buffer := io.BytesIO(), summary, arrays)
        yield buffer.getvalue()
        return
    with store.scratch() as folder:
        with (folder / "bundle").open("wb") as file:
            write_bundle(file, summary, arrays)
        yield folder / "bundle"


def write_bundle(file: IO[bytes], summary: dict[str, Any], arrays: dict[str, Array]) -> None:
    header = {"version": FORMAT_VERSION, "summary": summary, "arrays": list(arrays)}
    file.write(quick_json.dumps(header) + b"\n")
    for values in arrays.values():
        if values.nbytes <= WORTH_MAPPING or values.flags.c_contiguous:
            np.save(file, np.asarray(values, order="C"), allow_pickle=False)
            continue
        facts = npy_format.header_data_from_array_1_0(values) | {"fortran_order": False}
        npy_format.write_array_header_1_0(file, facts)
        for piece in np.nditer(
            values, ["external_loop", "buffered"], order="C", buffersize=1 << 20
        ):
            file.write(np.asarray(piece).tobytes())


def read_bundle(
    content: Content, wanted: Collection[str] | None, most_entries: float = np.inf
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The summary, and those of the wanted arrays that are small enough. None wants all."""
    arrays = {}
    with opened(content) as file:
        header = quick_json.loads(file.readline())
        names = header["arrays"]
        wanted = names if wanted is None else wanted
        while not set(names).isdisjoint(wanted):
            name, *names = names
            npy_format.read_magic(file)
            shape, _, dtype = npy_format.read_array_header_1_0(file)
            size = math.prod(shape) * dtype.itemsize
            offset = file.tell()
            if name in wanted and math.prod(shape) <= most_entries:
                arrays[name] = (
                    np.asarray(np.memmap(content, dtype, "r", offset, shape))
                    if size > WORTH_MAPPING and isinstance(content, Path)
                    else np.frombuffer(file.read(size), dtype).reshape(shape)
                )
            file.seek(offset + size)
    return header["summary"], arrays


def read_result(content: Content, **more: Any) -> Result:
    summary, arrays = read_bundle(content, ARRAY_FIELDS)
    return Result.from_summary(summary, **arrays, **more)
