"""Distances, pixel sizes and scan positions, from a request or else from its CXI file."""

from typing import Any

import numpy as np

from robustam.errors import InputError
from robustam.formats.base import Decoded
from robustam.problem.inputs import Inputs
from robustam.schema import request as schema
from solvers.operators.propagation import FarField, NearField, Propagation
from solvers.runtime.arrays import Array

_CXI_BASIS = [[0, -1], [-1, 0], [0, 0]]  # rows run along -y, columns along -x


def has_frames_last(
    shape: tuple[int, ...], frame_axis: int | None, frames: int | None = None
) -> bool:
    """Whether a 3-D stack is (h, w, k), as MATLAB users keep it."""
    if len(shape) != 3 or frame_axis is not None:
        return len(shape) == 3 and frame_axis != 0
    if frames is not None:
        return shape[0] != frames == shape[2]
    return shape[2] != shape[1] and (shape[0] == shape[1] or 2 * shape[2] < min(shape[:2]))


def propagation(
    spec: schema.FarField | schema.NearField, shape: tuple[int, ...], measured: Decoded
) -> tuple[Propagation, list[float] | None]:
    """The propagation, and the size of a pixel at the sample where that is known."""
    stored = measured.geometry or {}
    if isinstance(spec, schema.FarField):
        far = FarField(shape, spec.centered, spec.oversampling)
        if len(shape) != 2 or not {"wavelength", "distance", "pixel_size"} <= stored.keys():
            return far, None
        widths = np.multiply(far.detector_shape, stored["pixel_size"])
        return far, (stored["wavelength"] * stored["distance"] / widths).tolist()

    def given(name: str) -> Any:
        value = getattr(spec, name)
        if value is None and name not in stored:
            raise InputError(f"operator.propagation.{name}", "It is missing.", "Give it in metres.")
        return stored[name] if value is None else value

    wavelength, distances = given("wavelength"), np.atleast_1d(given("distance"))
    pixel = np.broadcast_to(given("pixel_size"), 2)[-len(shape) :]
    if spec.focus_distance:  # Fresnel's scaling theorem
        if len(distances) > 1 or distances[0] <= 0:
            cause = "Scaling for a focused beam needs one positive distance."
            raise InputError("operator.propagation.focus_distance", cause, "Send one distance.")
        magnification = 1 + distances[0] / spec.focus_distance
        pixel, distances = pixel / magnification, distances / magnification
    near = NearField(shape, wavelength, pixel.tolist(), distances.tolist(), spec.type == "fresnel")
    return near, pixel.tolist()


def positions(
    spec: schema.Ptychography, inputs: Inputs, measured: Decoded, pixel_size: list[float] | None
) -> Array:
    """(row, column) of each window's corner, in object pixels."""
    shifted = spec.flip_rows, spec.flip_columns
    if "positions" in inputs:
        corners = inputs.dense("positions", real=True).astype(float)
        if corners.ndim == 2 and len(corners) == 2 != corners.shape[1]:
            inputs.notes.append(f"The positions of shape {corners.shape} were transposed.")
            corners = corners.T
        if corners.ndim != 2 or corners.shape[1] != 2 or not np.isfinite(corners).all():
            return corners  # for the operator to refuse
        if (corners != np.rint(corners)).any():
            inputs.notes.append("The positions were rounded to whole pixels.")
        if corners.min() < 0:
            inputs.notes.append("Negative positions were shifted to begin at 0.")
    elif "translation" in measured.extras and pixel_size:
        basis = np.array((measured.geometry or {}).get("basis_vectors", _CXI_BASIS), float)
        with np.errstate(all="ignore"):
            corners = (
                measured.extras["translation"]
                @ (-basis / np.linalg.norm(basis, axis=0))
                / pixel_size
            )
        shifted = True, True
    else:
        raise InputError(
            "operator.positions",
            "The scan positions are missing.",
            "Send them, or a CXI file with translations, wavelength, distance and pixel size.",
        )
    corners = corners[:, :: -1 if spec.swap_axes else 1]
    corners = corners * np.where([spec.flip_rows, spec.flip_columns], -1, 1)
    return corners - np.where(shifted, corners.min(axis=0), 0)
