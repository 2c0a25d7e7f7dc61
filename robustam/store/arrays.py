"""Input arrays as blobs: .npy for dense ones, SciPy's .npz for sparse ones."""

import io
import math
import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel
from scipy import sparse

from robustam.formats.base import DESCRIPTION, Decoded
from robustam.schema.responses import ArrayInfo
from robustam.store.content import SMALL_BYTES, WORTH_MAPPING, Content, digest_of, opened
from robustam.store.store import Store
from solvers.runtime.arrays import Array


class StoredArray(BaseModel):
    info: ArrayInfo
    blob: str
    extras: dict[str, str] = {}
    #: In version 1, the names of columns had no say in what they meant.
    version: int = 1

    @property
    def blobs(self) -> list[str]:
        return [self.blob, *self.extras.values()]

    @property
    def nbytes(self) -> float:
        return math.prod(self.info.shape) * np.dtype(self.info.dtype).itemsize


def stage(decoded: Decoded, folder: Path | None) -> tuple[StoredArray, dict[str, Content]]:
    """The array and its blobs. They stay in memory if they are small, or there is no folder."""
    contents: dict[str, Content] = {}

    def staged(values: Any, existing: Path | None = None) -> str:
        content = _encoded(values, existing, folder)
        contents[blob := digest_of(content)] = content
        return blob

    extras = {name: staged(values) for name, values in decoded.extras.items()}
    blob = staged(decoded.values, decoded.npy_path)
    return StoredArray(info=decoded.info(), blob=blob, extras=extras, version=2), contents


def _encoded(values: Any, existing: Path | None, folder: Path | None) -> Content:
    is_sparse = sparse.issparse(values)
    if folder is None or (not is_sparse and values.nbytes <= SMALL_BYTES):
        if existing:
            return existing.read_bytes()
        np.save(buffer := io.BytesIO(), values, allow_pickle=False)
        return buffer.getvalue()
    path = folder / uuid.uuid4().hex
    if existing:
        os.link(existing, path)
        return path
    with path.open("wb") as file:
        if is_sparse:
            sparse.save_npz(file, values, compressed=False)
        else:
            np.save(file, values, allow_pickle=False)
    return path


def load(stored: StoredArray, contents: Mapping[str, Content]) -> Decoded:
    """Where `contents` lacks the array's blob, the values are stand-ins of its shape and type."""
    info = stored.info
    if stored.blob not in contents:
        values = np.broadcast_to(np.ones((), info.dtype), info.shape)
    elif info.sparse:
        with opened(contents[stored.blob]) as file:
            values = sparse.csr_array(sparse.load_npz(file))
    else:
        values = _dense(contents[stored.blob])
    extras = {n: _dense(contents[blob]) for n, blob in stored.extras.items() if blob in contents}
    described = {name: getattr(info, name) for name in DESCRIPTION}
    described["notes"] = list(info.notes)
    if stored.version < 2:
        described["columns"] = None
    return Decoded(values, extras=extras, **described)


def fetch(stored: StoredArray, store: Store) -> Decoded:
    return load(stored, store.contents(stored.blobs))


def _dense(content: Content) -> Array:
    if isinstance(content, bytes):
        return np.load(opened(content), allow_pickle=False)
    mode: Any = "r" if content.stat().st_size > WORTH_MAPPING else None
    return np.asarray(np.load(content, mmap_mode=mode, allow_pickle=False))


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
