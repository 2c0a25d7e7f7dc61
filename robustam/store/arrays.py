"""Input arrays as blobs: .npy for dense ones, SciPy's .npz for sparse ones."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel
from scipy import sparse

from robustam.formats.base import Decoded
from robustam.schema.responses import ArrayInfo
from robustam.store.store import Store, digest_of
from solvers.arrays import Array

_WORTH_MAPPING = 1 << 20


class StoredArray(BaseModel):
    info: ArrayInfo
    blob: str
    extras: dict[str, str] = {}

    @property
    def blobs(self) -> list[str]:
        return [self.blob, *self.extras.values()]

    @property
    def nbytes(self) -> float:
        return float(np.prod(self.info.shape, dtype=float)) * np.dtype(self.info.dtype).itemsize


def stage(decoded: Decoded, folder: Path) -> StoredArray:
    """Write the array into `folder`, in files named by their content."""

    def written(values: Any, existing: Path | None = None) -> str:
        path = folder / uuid.uuid4().hex
        if existing:
            os.link(existing, path)
        else:
            with path.open("wb") as file:
                sparse.save_npz(file, values, compressed=False) if sparse.issparse(
                    values
                ) else np.save(file, values)
        return path.replace(folder / digest_of(path)).name

    extras = {name: written(values) for name, values in decoded.extras.items()}
    return StoredArray(
        info=decoded.info(), blob=written(decoded.values, decoded.npy_path), extras=extras
    )


def load(stored: StoredArray, paths: dict[str, Path]) -> Decoded:
    """Where `paths` lacks the array's blob, the values are stand-ins of its shape and type."""
    info = stored.info
    if stored.blob not in paths:
        values = np.broadcast_to(np.ones((), info.dtype), info.shape)
    elif info.sparse:
        values = sparse.csr_array(sparse.load_npz(paths[stored.blob]))
    else:
        values = _mapped(paths[stored.blob])
    extras = {name: _mapped(paths[blob]) for name, blob in stored.extras.items() if blob in paths}
    return Decoded(
        values,
        info.format,
        info.filename,
        info.dataset,
        info.columns,
        info.geometry,
        list(info.notes),
        extras,
    )


def fetch(stored: StoredArray, store: Store) -> Decoded:
    return load(stored, {blob: store.path(blob) for blob in stored.blobs})


def _mapped(path: Path) -> Array:
    mode: Any = "r" if path.stat().st_size > _WORTH_MAPPING else None
    return np.asarray(np.load(path, mmap_mode=mode, allow_pickle=False))


class StoredFactors:
    """Factors of a stored matrix, for every worker to reuse. They go when the matrix goes."""

    def __init__(self, store: Store, blob: str, kind: str) -> None:
        self.store, self.prefix = store, f"derived/{blob}/1-{kind}-"

    def load(self, name: str) -> Array | None:
        with suppress(OSError, ValueError):
            return np.asarray(
                np.load(self.store.files.path(self.prefix + name), allow_pickle=False)
            )
        return None

    def save(self, name: str, factor: Array) -> None:
        with suppress(OSError), self.store.scratch() as folder:
            self.store.require_space(factor.nbytes)
            np.save(folder / "factor.npy", factor)
            self.store.files.put(self.prefix + name, folder / "factor.npy")
