"""What a file says beside its values, in the terms that all layouts share."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from robustam.formats.base import Decoded
from robustam.schema.units import ANGLE, FREQUENCY, LENGTH, Dimension
from solvers.runtime.arrays import Array

#: The fields of a request that one of a file's `extras` can fill.
COMPANION_FIELDS = {
    "probe": "probe",
    "positions": "positions",
    "dark": "dark",
    "flat": "flat",
    "bad_pixels": "mask",
    "good_pixels": "mask",
    "support": "support",
    "pupil": "pupil",
}
_CXI_BASIS = [[0, -1], [-1, 0], [0, 0]]  # rows run along -y, columns along -x
_AROUND = "(?:pos|position|positions|pp|sam|samp|sample|stage|scan|motor|enc|probe|offset|shift)?"
_AXIS_NAMES = ("y|rows?|vertical", "x|cols?|columns?|horizontal")


def axis_columns(names: Sequence[str]) -> list[int] | None:
    """Which of the names are the row's and the column's, if that is clear."""
    words = [re.findall(r"[^\W\d_]+", name.lower()) for name in names]
    rows, columns = (
        [index for index, name in enumerate(words) if any(map(pattern.fullmatch, name))]
        for pattern in (re.compile(f"{_AROUND}(?:{axis}){_AROUND}") for axis in _AXIS_NAMES)
    )
    return rows + columns if len(rows) == len(columns) == 1 and rows != columns else None


def frame_axes(dimensions: int) -> list[str] | None:
    return ["frame"] * (dimensions - 2) + ["row", "column"] if dimensions > 1 else None


def add_axes(decoded: Decoded, steps: Sequence[tuple[float | None, str]]) -> None:
    """From the step and unit of each axis of a scan of diffraction patterns."""

    def both(dimension: Dimension, axes: slice) -> list[float] | None:
        sizes = [(step or 0) * (dimension.size_of(unit) or 0) for step, unit in steps[axes]]
        return sizes if all(0 < size < np.inf for size in sizes) else None

    scan, frame = slice(2), slice(2, 4)
    if both(LENGTH, frame) and (both(FREQUENCY, scan) or both(ANGLE, scan)):
        decoded.values, scan, frame = decoded.values.transpose(2, 3, 0, 1), frame, scan
        decoded.notes.append("The scan's axes were moved before those of the frames.")
    if not both(LENGTH, frame):  # or the microscope's calibration is that of an image
        decoded.state(
            scan_step=both(LENGTH, scan),
            frequency_step=both(FREQUENCY, frame),
            angular_pixel_size=both(ANGLE, frame),
        )
    decoded.axes = frame_axes(4)


def window_positions(translation: Array, basis_vectors: Any = None) -> Array:
    """From the sample's (x, y, z) in the laboratory to the (row, column) of the lit window."""
    basis = np.array(basis_vectors or _CXI_BASIS, float)
    with np.errstate(all="ignore"):
        return translation @ (-basis / np.linalg.norm(basis, axis=0))


def is_scan(decoded: Decoded) -> bool:
    """Whether the file says where each of its frames was taken."""
    stated = (decoded.geometry or {}).keys() | decoded.extras.keys()
    return not stated.isdisjoint(("positions", "translation", "scan_step", "leds"))


def companion(whole: Decoded, field: str) -> Decoded | None:
    """The part of a whole measurement that suits a field other than the frames'."""
    role, extras = COMPANION_FIELDS.get(field), whole.extras
    if role == "positions" and "translation" in extras:
        basis = (whole.geometry or {}).get("basis_vectors")
        extras = extras | {role: window_positions(extras["translation"], basis)}
    if role not in extras:
        return None
    geometry = dict(whole.geometry or {})
    geometry.pop("basis_vectors", None)
    geometry.pop("saturation", None)
    unit, values = geometry.pop("positions_unit", "m"), extras[role]
    if role == "positions":  # as the file wrote them, so that a request can correct the unit
        values = values / (LENGTH.size_of(unit) or 1)
    return Decoded(
        values == 0 if field == "good_pixels" else values,
        format=whole.format,
        filename=whole.filename,
        layout=whole.layout,
        geometry=geometry if role == "positions" else None,
        units=[unit] if role == "positions" else None,
        notes=[f'Of what the file holds, "{role}" was taken.'],
    )
