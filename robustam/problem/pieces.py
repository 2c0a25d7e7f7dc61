"""The pieces in which an open scan's frames arrive, each put into one form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from robustam.errors import InputError
from robustam.formats.base import Decoded
from robustam.formats.measurement import companion, frame_axes
from robustam.problem.positions import raster_table
from robustam.problem.submission import Submission

PIECE_FIELDS = ("intensities", "positions")
_MOST_PLANNED = 1 << 22
_FOR_EACH_FRAME = ("positions", "translation")
_FOR_THOSE = ("positions_unit", "basis_vectors")


@dataclass(frozen=True)
class Piece:
    #: (frames, rows, columns), in the detector's own type.
    frames: Decoded | None
    #: A table of doubles, with a row for each position.
    positions: Decoded | None

    @property
    def frame_count(self) -> int:
        return len(self.frames.values) if self.frames else 0

    @property
    def position_count(self) -> int:
        return len(self.positions.values) if self.positions else 0

    @property
    def is_plan(self) -> bool:
        """Whether it has the positions of frames that are still to come."""
        return self.position_count > self.frame_count


def ready_to_open(submission: Submission) -> None:
    """Refuse what cannot be open, and list a raster's positions, of which some may stay unused."""
    request, operator = submission.request, submission.request.operator
    if operator.type != "ptychography":
        raise InputError("open", "Only a scan can be open.", 'Use the type "ptychography".')
    if request.amplitudes is not None:
        raise InputError("amplitudes", "An open scan takes counts.", "Send them as intensities.")
    for name, mend in (
        ("batch_axis", "Open a job for each scan."),
        ("frame_axis", "Send the frames along the first axis."),
    ):
        if getattr(request, name) not in ((None, 0) if name == "frame_axis" else (None,)):
            raise InputError(name, "An open scan cannot have it.", mend)
    if raster := operator.raster:
        if (
            operator.positions is not None
            or not raster.shape
            or math.prod(raster.shape) > _MOST_PLANNED
        ):
            mend = f'Give its "shape", of up to {_MOST_PLANNED} positions, and send no others.'
            raise InputError("operator.raster", "It does not say where each frame will be.", mend)
        table, unit = raster_table(operator, raster, raster.shape)
        submission.arrays["positions"] = Decoded(table, "raster")
        operator.positions, operator.raster = {"part": "positions"}, None
        operator.positions_unit = "m" if unit == "m" else "pixel"


def opening_piece(arrays: Mapping[str, Decoded]) -> Piece:
    """What came with the request: nothing, the first frames, or the planned positions too."""
    piece = _piece(arrays, takes_stated=True)
    if piece.position_count < piece.frame_count:
        raise _unequal(piece)
    return piece


def later_piece(arrays: Mapping[str, Decoded], is_planned: bool) -> Piece:
    if "intensities" not in arrays:
        raise InputError("intensities", "There are no frames.", "Send them in a part of that name.")
    if is_planned and "positions" in arrays:
        cause = "The scan was opened with the positions of all its frames."
        raise InputError("positions", cause, "Send the frames alone.")
    piece = _piece(arrays, takes_stated=not is_planned)
    if not is_planned and piece.position_count != piece.frame_count:
        raise _unequal(piece)
    return piece


def _unequal(piece: Piece) -> InputError:
    cause = f"There are {piece.position_count} positions for {piece.frame_count} frames."
    return InputError("positions", cause, "Send one (row, column) pair for each frame.")


def _piece(arrays: Mapping[str, Decoded], takes_stated: bool) -> Piece:
    frames, positions = arrays.get("intensities"), arrays.get("positions")
    if positions:
        positions = companion(positions, "positions") or positions
    elif frames and takes_stated:
        positions = companion(frames, "positions")
    return Piece(_stack(frames) if frames else None, _table(positions) if positions else None)


def _stack(frames: Decoded) -> Decoded:
    values = _real("intensities", frames)
    if values.ndim < 2:
        cause = f"The shape {values.shape} is not that of frames."
        raise InputError("intensities", cause, "Send one 2-D frame, or a stack of them.")
    geometry = {k: v for k, v in (frames.geometry or {}).items() if k not in _FOR_THOSE}
    return replace(
        frames,
        values=values.reshape(-1, *values.shape[-2:]),
        axes=frame_axes(3),
        geometry=geometry or None,
        extras={k: v for k, v in frames.extras.items() if k not in _FOR_EACH_FRAME},
        npy_path=None,
    )


def _table(positions: Decoded) -> Decoded:
    table = np.atleast_2d(_real("positions", positions)).astype(float)
    if (
        table.ndim > 2
        or table.shape[1] < 2
        or (table.shape[1] == 2 and not np.isfinite(table).all())
    ):
        cause = f"Values of the shape {table.shape} are not a list of finite positions."
        raise InputError("positions", cause, "Send one (row, column) pair for each frame.")
    return replace(positions, values=table, extras={}, npy_path=None)


def _real(name: str, array: Decoded) -> np.ndarray:
    values = array.values
    if not isinstance(values, np.ndarray) or values.dtype.kind == "c" or not values.size:
        raise InputError(name, "The array is empty, sparse or complex.", "Send real numbers.")
    return values
