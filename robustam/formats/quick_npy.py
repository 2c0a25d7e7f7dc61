"""The .npy form with cached headers: NumPy takes longer over one than over a small array."""

import functools
import io
import math
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from solvers.runtime.arrays import Array

#: The shape, whether the order is Fortran's, and the type.
Header = tuple[tuple[int, ...], bool, np.dtype[Any]]

SHORT_BYTES = 1 << 16


def write_npy(file: IO[bytes], values: Array) -> None:
    """The same bytes as `numpy.save`."""
    if values.nbytes > SHORT_BYTES or not values.flags.c_contiguous:
        np.save(file, values, allow_pickle=False)
    else:
        file.write(_header_text(values.dtype.str, values.shape) + values.tobytes())


def read_header(file: IO[bytes]) -> Header:
    preamble = file.read(8)
    preamble += file.read(2 if preamble[6:7] == b"\1" else 4)  # the length, by the major version
    return _parsed_header(preamble + file.read(int.from_bytes(preamble[8:], "little")))


def read_npy(file: IO[bytes], most_entries: float = math.inf) -> Array | None:
    """The next array in `file`. A larger one than wanted is passed over."""
    shape, is_fortran, dtype = read_header(file)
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
def _parsed_header(text: bytes) -> Header:
    file = io.BytesIO(text)
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)
