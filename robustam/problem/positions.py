"""A scan's positions in object pixels: from an array, a raster, or the file of the frames."""

import math
import re
from typing import Any

import numpy as np

from robustam.errors import InputError
from robustam.formats.measurement import axis_columns, window_positions
from robustam.problem.context import Context
from robustam.problem.geometry import missing_for_pixel_size
from robustam.schema import models as schema
from robustam.schema.units import LENGTH, length_text, symbol
from solvers.runtime.arrays import Array

_FIELD = "operator.positions"
_COUNTER = re.compile(r"(?i)frames?|index|idx|time|id|number|point|no\.?")
_SMALLEST_STEP, _WIDEST_SCAN = 1e-3, 1 << 20  # in pixels


def positions(
    spec: schema.Ptychography, context: Context, pixel_scale: Any = 1
) -> tuple[Array, bool]:
    """(row, column) of each window's corner in object pixels, with their fractions, and
    whether they were given as lengths.

    `pixel_scale` converts positions that are given in pixels to those of the estimate.
    """
    notes = context.inputs.notes
    corners, unit = _given(spec, context)
    if corners.ndim != 2 or corners.shape[1] != 2 or not np.isfinite(corners).all():
        return corners, False  # for the operator to refuse
    shifted = spec.flip_rows, spec.flip_columns
    if unit == "pixel":
        corners = corners * pixel_scale
        if 0 < (span := np.ptp(corners, axis=0).max()) < 0.5:
            cause = f"All positions fall on one pixel: they span {span:.3g}."
            mend = 'If they are in metres or another unit, say which with "positions_unit".'
            raise InputError(_FIELD, cause, mend)
        if corners.min() < 0:
            notes.append("Negative positions were shifted to begin at 0.")
    else:
        corners, shifted = _in_pixels(corners, spec, context), (True, True)
    corners = corners[:, :: -1 if spec.swap_axes else 1]
    corners = corners * np.where([spec.flip_rows, spec.flip_columns], -1, 1)
    return corners - np.where(shifted, corners.min(axis=0), 0), unit != "pixel"


def frame_count(
    spec: schema.Ptychography, given: tuple[int, ...] | None, stated: Array | None
) -> int | None:
    """From the shape of the request's positions, its raster, or the file's positions."""
    if given is not None:
        sides = [side for side in given if side != 1]
        return math.prod(sides) // 2 if len(sides) > 2 else max(sides, default=1)
    if spec.raster:
        return spec.raster.shape and math.prod(spec.raster.shape)
    return None if stated is None else len(stated)


def _given(spec: schema.Ptychography, context: Context) -> tuple[Array, str]:
    """The positions, and their unit: "pixel" or "m"."""
    stated = context.stated
    written_in = LENGTH.size_of(stated.peek("positions_unit") or "m") or 1
    if "positions" in context.inputs or spec.raster:
        for name in ("positions", "positions_unit", "translation", "scan_step"):
            stated.take(name, requested=True)
        return _from_raster(spec, spec.raster, context) if spec.raster else _table(spec, context)
    if "positions" in stated:
        metres = stated.take("positions")
    elif "translation" in stated:
        metres = window_positions(stated.take("translation"), stated.take("basis_vectors"))
    elif "scan_step" in stated and len(context.scan_shape) == 2:
        metres = _grid(context.scan_shape, stated.take("scan_step"))
    else:
        cause, mend = "The scan positions are missing.", 'Send them, a "raster", or a whole scan.'
        if "leds" in stated:
            cause += " The file holds Fourier ptychography, whose frames differ in their angle."
            mend = 'Use the type "fourier-ptychography".'
        raise InputError(_FIELD, cause, mend)
    unit = stated.take("positions_unit", spec.positions_unit)
    if spec.positions_unit:  # the file's numbers are not in the unit that it states or implies
        context.inputs.notes.append(f"The file's positions were taken as {unit}.")
    return _converted(metres / written_in, [unit]) if unit else (metres, "m")


def _from_raster(
    spec: schema.Ptychography, raster: schema.Raster, context: Context
) -> tuple[Array, str]:
    if "positions" in context.inputs:
        raise InputError("operator.raster", "Positions are given too.", "Send one of the two.")
    shape, scan = raster.shape or context.scan_shape, context.scan_shape
    if len(shape) != 2 or math.prod(shape) != math.prod(scan) or (scan[1:] and scan != shape):
        cause = f"The frames are counted as {scan}, and the raster as {raster.shape or 'nothing'}."
        raise InputError("operator.raster.shape", cause, "Give its [rows, columns].")
    return raster_table(spec, raster, shape)


def raster_table(
    spec: schema.Ptychography, raster: schema.Raster, shape: tuple[int, ...]
) -> tuple[Array, str]:
    is_tiny = np.abs(raster.step).max() < _SMALLEST_STEP
    unit = raster.unit or spec.positions_unit or ("m" if is_tiny else "pixel")
    return _converted(_grid(shape, raster.step, raster.snake), [unit])


def _grid(shape: tuple[int, ...], step: Any, snake: bool = False) -> Array:
    grid = np.moveaxis(np.indices(shape), 0, -1) * np.asarray(step, float)
    if snake:
        grid[1::2] = grid[1::2, ::-1].copy()
    grid = grid.reshape(-1, 2)
    return grid - grid.min(axis=0)


def _table(spec: schema.Ptychography, context: Context) -> tuple[Array, str]:
    inputs = context.inputs
    source, table = inputs.arrays["positions"], inputs.dense("positions", real=True).astype(float)
    if table.ndim > 2:
        table = _listed(np.squeeze(table), context)
    if table.ndim != 2:
        return table, "pixel"
    names = source.columns if len(source.columns or ()) == table.shape[1] else None
    if len(table) == 2 != table.shape[1] and not (names or spec.position_columns):
        inputs.notes.append(f"The positions of shape {table.shape} were transposed.")
        table = table.T
    chosen = _columns(spec, names, table.shape)
    if names and chosen != list(range(len(names))):
        row, column = (names[index] for index in chosen[:: -1 if spec.swap_axes else 1])
        inputs.notes.append(f'Of the positions, "{row}" is the row and "{column}" the column.')
    units = source.units or [""]
    units = [units[index] for index in chosen] if len(units) == table.shape[1] else units[:1]
    if stated := " and ".join(dict.fromkeys(filter(None, units))):
        inputs.notes.append(
            f"The positions were taken as {spec.positions_unit}; their file says {stated}."
            if spec.positions_unit
            else f"The positions are in {stated}, as their file says."
        )
    return _converted(table[:, chosen], [spec.positions_unit] if spec.positions_unit else units)


def _listed(grid: Array, context: Context) -> Array:
    """From (rows, columns, 2) or (2, rows, columns), in the order of the frames."""
    if grid.ndim < 3:
        return grid
    grid = np.moveaxis(grid, 0, -1) if len(grid) == 2 != grid.shape[-1] else grid
    scan = context.scan_shape
    if len(scan) > 1 and scan != grid.shape[:-1]:
        cause = f"They form a grid of {grid.shape[:-1]}, and the frames one of {scan}."
        raise InputError(_FIELD, cause, "Give both the same axes, in the same order.")
    return grid.reshape(-1, grid.shape[-1])


def _columns(
    spec: schema.Ptychography, names: list[str] | None, shape: tuple[int, ...]
) -> list[int]:
    """Which two hold the row and the column."""
    listed = f"They are {', '.join(names[:30])}." if names else f"The shape is {shape}."
    if spec.position_columns:
        known = {str(index): index for index in range(shape[1])}
        known |= {name.casefold(): index for index, name in enumerate(names or ())}
        chosen = [known.get(str(wanted).casefold(), -1) for wanted in spec.position_columns]
        if -1 in chosen or chosen[0] == chosen[1]:
            cause = f"{list(spec.position_columns)} are not two columns of the positions. {listed}"
            raise InputError("operator.position_columns", cause, "Give names, or numbers from 0.")
        return chosen
    if named := axis_columns(names or ()):
        # swap_axes already says that the column comes first: the header must not undo it.
        return sorted(named) if spec.swap_axes else named
    if shape[1] != 2:
        raise InputError(
            _FIELD,
            f"It is not clear which columns hold the row and the column. {listed}",
            'Send one (row, column) pair for each frame, or choose with "position_columns".',
        )
    if names and any(_COUNTER.fullmatch(name.strip()) for name in names):
        cause = f"Their file has values only for {' and '.join(names)}."
        raise InputError(_FIELD, cause, "Send both the row and the column of each frame.")
    return [0, 1]


def _converted(table: Array, units: list[str]) -> tuple[Array, str]:
    """A column with no unit has that of the other."""
    stated = [symbol(unit) for unit in units if unit]
    if set(stated) <= {"pixel"}:
        return table, "pixel"
    sizes = [LENGTH.size_of(unit) or math.nan for unit in stated]
    if np.isnan(sizes).any():
        cause = f"Their unit is given as {' and '.join(stated)}, which is no length."
        raise InputError(_FIELD, cause, 'Give it with "positions_unit".')
    return table * sizes, "m"


def _in_pixels(metres: Array, spec: schema.Ptychography, context: Context) -> Array:
    if not context.pixel_size:
        raise InputError(
            "operator.propagation",
            f"The positions are lengths. {missing_for_pixel_size(spec.propagation, context)}",
            'Give "wavelength" (or "energy", or "voltage"), "distance" and "pixel_size"; on the '
            "command line, --energy, --distance and --pixel-size.",
        )
    pixel = np.array(context.pixel_size)[:: -1 if spec.swap_axes else 1]
    span = np.ptp(metres, axis=0)
    if span.any() and not 0.5 < (span / pixel).max() < _WIDEST_SCAN:
        raise InputError(
            _FIELD,
            f"They span {length_text(span.max())}, which is {(span / pixel).max():.3g} object "
            f"pixels of {length_text(pixel[0])}.",
            'Check "positions_unit", and the units of the geometry.',
        )
    return metres / pixel
