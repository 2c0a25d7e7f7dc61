"""Room for large decoded arrays in .npy files, so that a scan is never held in memory."""

import math
import os
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import open_memmap

from solvers.runtime.arrays import Array

LARGE_BYTES = 16 << 20
_LAYOUT = ("data", "shape", "strides", "typestr")


def is_large(shape: Sequence[int], dtype: Any) -> bool:
    kind = np.dtype(dtype)
    return kind.kind in "biufc" and math.prod(map(int, shape)) * kind.itemsize > LARGE_BYTES


def zeros(shape: Sequence[int], dtype: Any, folder: Path) -> Array:
    """Like `numpy.zeros`. A large array is mapped from a new file, if the folder has room."""
    if is_large(shape, dtype):
        path, plain = folder / f"{uuid.uuid4().hex}.npy", np.dtype(np.dtype(dtype).str)
        with suppress(OSError):
            values = open_memmap(path, "w+", plain, tuple(map(int, shape)))
            if hasattr(os, "posix_fallocate"):  # else a full disk would end the process
                with path.open("r+b") as file:
                    os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            return np.asarray(values)
        path.unlink(missing_ok=True)
    return np.zeros(shape, dtype)


def converted(values: Array, dtype: Any, folder: Path) -> Array:
    if values.dtype == dtype:
        return values
    other = zeros(values.shape, dtype, folder)
    other[...] = values
    return other


def collected(arrays: Iterable[Array], folder: Path) -> list[Array]:
    """Like `list`. Small arrays that add up to much are set down in one file as they come."""
    kept: list[Array] = []
    path, offsets, held = folder / uuid.uuid4().hex, {}, 0
    for values in arrays:
        held += values.nbytes
        if held <= LARGE_BYTES or not 0 < values.nbytes <= LARGE_BYTES:
            kept.append(values)
            continue
        with path.open("ab") as file:
            offsets[len(kept)] = file.tell()
            file.write(values.tobytes())
        kept.append(np.broadcast_to(np.zeros((), values.dtype), values.shape))
    if offsets:
        whole = np.memmap(path, mode="r")
        for index, offset in offsets.items():
            kept[index] = np.ndarray(kept[index].shape, kept[index].dtype, whole, offset)
    return kept


def file_of(values: Any) -> Path | None:
    """The file from `zeros` that holds exactly these values."""
    base = values
    while isinstance(base, np.ndarray) and not isinstance(base, np.memmap):
        base = base.base
    if not isinstance(base, np.memmap) or base.mode != "w+" or not base.filename:
        return None
    if any(base.__array_interface__[name] != values.__array_interface__[name] for name in _LAYOUT):
        return None
    base.flush()
    return Path(base.filename)
