"""What a file says beside its values, in the terms that all layouts share."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustam.formats.base import Decoded
from solvers.runtime.arrays import Array

#: The fields of a request that one of a file's `extras` can fill.
COMPANION_FIELDS = {
    "probe": "probe",
    "positions": "positions",
    "dark": "dark",
    "flat": "flat",
    "bad_pixels": "mask",
    "good_pixels": "mask",
}
_CXI_BASIS = [[0, -1], [-1, 0], [0, 0]]  # rows run along -y, columns along -x


def frame_axes(dimensions: int) -> list[str] | None:
    return ["frame"] * (dimensions - 2) + ["row", "column"] if dimensions > 1 else None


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
    return replace(
        Decoded(~extras[role] if field == "good_pixels" else extras[role]),
        format=whole.format,
        filename=whole.filename,
        layout=whole.layout,
        units=["m"] if role == "positions" else None,
        notes=[f"Of the arrays in the file, its {role} was taken."],
    )
