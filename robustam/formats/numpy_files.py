"""NumPy's .npy and .npz, SciPy's sparse .npz, and raw binary."""

import math
import re
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from scipy import sparse

from robustam.formats.base import Decoded, Entry, Reading, Upload
from robustam.formats.mapped import is_large


def npy(file: Upload, reading: Reading) -> list[Entry]:
    with file.path.open("rb") as stream:
        shape, dtype = _header(stream, file.name, reading)
        _refuse_objects(dtype, file.name, reading)
        reading.allow_array(shape, dtype)
        expected, size = stream.tell() + math.prod(shape) * dtype.itemsize, file.path.stat().st_size
    if size != expected:
        raise reading.error(
            f"{file.name} has {size} bytes, but its header declares {expected}.",
            "Send it once it is completely written, with one array in it.",
        )

    def load() -> Decoded:
        mapped = np.load(file.path, mmap_mode="r" if size > 1 << 16 else None, allow_pickle=False)
        return Decoded(np.asarray(mapped), npy_path=file.path)

    return [Entry("", shape, load)]


def npz(file: Upload, reading: Reading) -> list[Entry]:
    archive = reading.cleanup.enter_context(zipfile.ZipFile(file.path))
    headers = {}
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise reading.error(f"{file.name} is not deflated.", "Write it with numpy.savez.")
        if member.filename.endswith(".npy"):
            with archive.open(member) as stream:
                headers[member.filename[:-4]] = _header(stream, member.filename, reading)

    def load(name: str) -> Decoded:
        _refuse_objects(headers[name][1], name, reading)
        reading.allow_array(*headers[name])
        with archive.open(f"{name}.npy") as stream:
            return Decoded(npy_format.read_array(stream, allow_pickle=False))

    def load_sparse() -> Decoded:
        reading.allow(sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values()))
        return Decoded(checked_sparse(sparse.load_npz(file.path), reading))

    if {"format", "shape", "data"} <= headers.keys():
        return [Entry("", tuple(map(int, load("shape").values)), load_sparse)]
    return [
        Entry(name, shape, partial(load, name))
        for name, (shape, dtype) in headers.items()
        if dtype.kind in "biufcO"
    ]


def raw(file: Upload, reading: Reading) -> list[Entry]:
    options, (dtype, expected) = reading.options, raw_layout(reading)
    shape, size = tuple(options.shape or ()), file.path.stat().st_size
    if size != expected:
        raise reading.error(
            f"{file.name} has {size} bytes, but {shape} values of {dtype} after an offset of "
            f"{options.offset} take {expected}.",
            'Correct "dtype", "shape" or "offset".',
        )
    reading.allow_array(shape, dtype)

    def load() -> Decoded:
        if is_large(shape, dtype):
            return Decoded(np.asarray(np.memmap(file.path, dtype, "r", options.offset, shape)))
        return Decoded(np.fromfile(file.path, dtype, offset=options.offset).reshape(shape))

    return [Entry("", shape, load)]


def raw_layout(reading: Reading) -> tuple[np.dtype[Any], int]:
    """The stated type of raw values, and the size that their file must have."""
    options = reading.options
    sized = r"[<>=|]?[biufc]\d{1,2}|(u?int|float|complex)\d{1,3}|bool"
    if not (options.shape and options.dtype and re.fullmatch(sized, options.dtype)):
        raise reading.error(
            'Raw binary needs both "shape" and a numeric "dtype" that states its size.',
            'Give, for instance, "dtype": "<u2" or "float32", and "shape": [8, 512, 512].',
        )
    dtype = np.dtype(options.dtype)
    return dtype, options.offset + math.prod(options.shape) * dtype.itemsize


def checked_sparse(matrix: Any, reading: Reading) -> sparse.csr_array:
    """SciPy trusts indices, so check them before anything is computed with them."""
    reading.allow(8 * max(matrix.shape))
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    return sparse.csr_array(matrix)


def _header(
    stream: IO[bytes], name: str, reading: Reading
) -> tuple[tuple[int, ...], np.dtype[Any]]:
    version = npy_format.read_magic(stream)
    read = (
        npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if any(side < 0 for side in shape):
        raise reading.error(f"{name} declares the shape {shape}.", "Save it again.")
    return shape, dtype


def _refuse_objects(dtype: np.dtype[Any], name: str, reading: Reading) -> None:
    if dtype.hasobject:
        raise reading.error(
            f"{name} is an object array, which would have to be unpickled.",
            "Save a plain numeric array; ragged lists become object arrays.",
        )
