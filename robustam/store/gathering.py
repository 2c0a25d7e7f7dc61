"""Joins the pieces of an open scan into one file of frames, which is then mapped.

For rounds the file is a cache on the worker's host, to which each round adds only what is new.
"""

import io
import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from robustam.errors import InputError
from robustam.formats.base import Decoded
from robustam.problem.pieces import PIECE_FIELDS, Piece, later_piece, opening_piece
from robustam.problem.submission import take_stated_propagation
from robustam.schema.request import RecoverRequest
from robustam.store.arrays import load, stage
from robustam.store.content import Content
from robustam.store.ledger import Record
from robustam.store.spec import JobSpec
from robustam.store.store import Store
from solvers.runtime.arrays import Array

_PIECES_AT_ONCE = 200


def cache_folder(store: Store, job_id: str) -> Path:
    return store.settings.data_dir / "live" / job_id


def sweep_caches(store: Store) -> None:
    for folder in (store.settings.data_dir / "live").glob("*"):
        if not store.ledger.scans.is_open(folder.name):
            shutil.rmtree(folder, ignore_errors=True)


def gathered(store: Store, record: Record, folder: Path) -> dict[str, Decoded]:
    """The intensities and positions that the record counts. `folder` may have some already."""
    if not (count := int(record["frames"])):
        cause = "The scan has no frames."
        raise InputError("intensities", cause, "Send them to its /frames before you close it.")
    opening = opening_piece(_arrays(store, [record["spec"]])[0])
    first = opening if opening.frames else next(_later_pieces(store, record, 0, 1))
    placed = opening if opening.positions else first
    assert first.frames
    assert placed.positions
    folder.mkdir(parents=True, exist_ok=True)
    frames = _Rows(folder / "frames.npy", first.frames.values)
    positions = _Rows(folder / "positions.npy", placed.positions.values)

    def add(piece: Piece, at: int) -> int:
        if piece.frames:
            store.require_space(piece.frames.values.nbytes, for_a_result=True)
            frames.write(at, piece.frames.values)
        if piece.positions:
            positions.write(at, piece.positions.values)
        return at + piece.frame_count

    pieces, filled = _progress(folder) or (0, add(opening, 0))
    for piece in _later_pieces(store, record, pieces, int(record["pieces"])):
        pieces, filled = pieces + 1, add(piece, filled)
    _note_progress(folder, pieces, filled)
    notes = list(placed.positions.notes)
    if count < opening.position_count:
        notes.append(f"Only the first {count} of the {opening.position_count} have a frame.")
    return {
        "intensities": replace(first.frames, values=frames.mapped(count), npy_path=frames.path),
        "positions": replace(placed.positions, values=positions.mapped(count), notes=notes),
    }


def whole_request(spec: JobSpec, frames: Decoded) -> RecoverRequest:
    """The request as it would be with all its frames in one upload."""
    request = RecoverRequest.model_validate(spec.request | {"open": None})
    take_stated_propagation(request, frames.geometry)
    request.intensities = {"part": "intensities"}
    vars(request.operator)["positions"] = {"part": "positions"}
    return request


def sealed(store: Store, record: Record, folder: Path) -> tuple[JobSpec, dict[str, Content]]:
    """An ordinary job, and its new blobs. The cache is never synced, so it has no part in this."""
    spec = JobSpec.model_validate_json(record["spec"])
    contents: dict[str, Content] = {}
    arrays = gathered(store, record, folder / uuid.uuid4().hex)
    for name, decoded in arrays.items():
        spec.inputs[name], blobs = stage(decoded, folder)
        contents |= blobs
    request = whole_request(spec, arrays["intensities"])
    spec.request = request.model_dump(mode="json", exclude_none=True)
    return spec, contents


def _later_pieces(store: Store, record: Record, first: int, end: int) -> Iterator[Piece]:
    for start in range(first, end, _PIECES_AT_ONCE):
        last = min(start + _PIECES_AT_ONCE, end)
        specs = store.ledger.scans.pieces(record["id"], start, last)
        if len(specs) < last - start:
            raise ConnectionError("the scan's pieces were just joined or deleted")
        yield from (later_piece(arrays, "planned" in record) for arrays in _arrays(store, specs))


def _arrays(store: Store, specs: list[str]) -> list[dict[str, Decoded]]:
    pieces = [
        {
            name: a
            for name, a in JobSpec.model_validate_json(s).inputs.items()
            if name in PIECE_FIELDS
        }
        for s in specs
    ]
    contents = store.contents([blob for p in pieces for a in p.values() for blob in a.blobs])
    return [{name: load(array, contents) for name, array in piece.items()} for piece in pieces]


class _Rows:
    """A .npy file that grows. Whoever writes a row writes the same bytes, so it needs no lock."""

    def __init__(self, path: Path, like: Array) -> None:
        self.path, self.row_shape, self.dtype = path, like.shape[1:], np.dtype(like.dtype.name)
        # NumPy pads a header so that its length does not depend on the first axis.
        self.offset, self.row_bytes = len(self._header(0)), like[0].nbytes

    def write(self, first: int, rows: Array) -> None:
        self._put(self.offset + first * self.row_bytes, np.ascontiguousarray(rows, self.dtype).data)

    def mapped(self, count: int) -> Array:
        self._put(0, self._header(count))
        shape = (count, *self.row_shape)
        return np.asarray(np.memmap(self.path, self.dtype, "r", self.offset, shape))

    def _put(self, offset: int, data: bytes | memoryview) -> None:
        self.path.touch()
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data)

    def _header(self, count: int) -> bytes:
        header = {
            "descr": self.dtype.str,
            "fortran_order": False,
            "shape": (count, *self.row_shape),
        }
        npy_format.write_array_header_1_0(buffer := io.BytesIO(), header)
        return buffer.getvalue()


def _progress(folder: Path) -> tuple[int, int] | None:
    """How many later pieces, and how many frames, the folder has."""
    with suppress(OSError, ValueError):
        pieces, frames = json.loads((folder / "progress").read_bytes())
        return pieces, frames
    return None


def _note_progress(folder: Path, pieces: int, frames: int) -> None:
    (draft := folder / uuid.uuid4().hex).write_text(json.dumps([pieces, frames]))
    draft.replace(folder / "progress")
