"""What a blob holds: its bytes if it is small and at hand, else the file that has them."""

import functools
import hashlib
import io
import math
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from solvers.arrays import Array

Content = bytes | Path

#: Up to this size, arrays and results are put together in memory.
SMALL_BYTES = 1 << 16


def opened(content: Content) -> IO[bytes]:
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def digest_of(content: Content) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


# NumPy takes longer over the header of a small array than over its values, so headers are cached.


def write_npy(file: IO[bytes], values: Array) -> None:
    """The same bytes as `numpy.save`."""
    if values.nbytes > SMALL_BYTES or not values.flags.c_contiguous:
        np.save(file, values, allow_pickle=False)
    else:
        file.write(_header_text(values.dtype.str, values.shape) + values.tobytes())


def read_npy(file: IO[bytes], most_entries: float = math.inf) -> Array | None:
    """The next array that we stored in `file`. A larger one than wanted is passed over."""
    preamble = file.read(8)
    preamble += file.read(2 if preamble[6:7] == b"\1" else 4)  # the length, by the major version
    text = preamble + file.read(int.from_bytes(preamble[8:], "little"))
    shape, is_fortran, dtype = _parsed_header(text)
    size = math.prod(shape) * dtype.itemsize
    if math.prod(shape) > most_entries:
        file.seek(size, io.SEEK_CUR)
        return None
    return np.frombuffer(file.read(size), dtype).reshape(shape, order="F" if is_fortran else "C")


@functools.lru_cache(maxsize=256)
def _header_text(dtype: str, shape: tuple[int, ...]) -> bytes:
    text = io.BytesIO()
    npy_format.write_array_header_1_0(
        text, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    return text.getvalue()


@functools.lru_cache(maxsize=256)
def _parsed_header(text: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    file = io.BytesIO(text)
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)
