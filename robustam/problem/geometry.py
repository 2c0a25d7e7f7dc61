"""Wavelengths, distances and pixel sizes, from a request or else from its file."""

from typing import Any

import numpy as np

from robustam.errors import InputError
from robustam.problem.context import Context
from robustam.schema import models as schema
from robustam.schema.units import electron_wavelength, photon_wavelength
from solvers.imaging.scan.geometry import Beamline
from solvers.operators.propagation import FarField, NearField, Propagation

#: In metres. Beyond these, a value was almost surely meant in another unit.
_PLAUSIBLE = {
    "wavelength": (1e-13, 1e-2),
    "pixel_size": (1e-13, 1e-2),
    "distance": (0, 200),
    "focus_distance": (0, 200),
}
_WIDEST_PIXEL = 0.05  # radians
_FAR_FIELD = ("wavelength", "distance", "pixel_size")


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
    spec: schema.FarField | schema.NearField, shape: tuple[int, ...], context: Context
) -> tuple[Propagation, list[float] | None]:
    """The propagation, and the size of a pixel at the sample where that is known."""
    if isinstance(spec, schema.FarField):
        far = FarField(shape, spec.centered, spec.oversampling)
        step = _frequency_step(spec, context) if len(shape) == 2 else None
        if step is None:
            return far, None
        return far, (1 / (step * context.framing.bin * far.detector_shape)).tolist()

    # Only ratios matter here, so lengths in any one unit work: they are questioned, not refused.
    context.inputs.notes += [
        f"{doubt.field}: {doubt.cause} {doubt.mend}" for doubt in _doubts(spec, context)
    ]

    def given(name: str) -> Any:
        if (value := context.stated.take(name, _requested(spec, name))) is None:
            cause = f"It is missing.{context.stated.why_not(name)}"
            raise InputError(f"operator.propagation.{name}", cause, "Give it in metres.")
        return value

    series = context.stated.take("distances", spec.distance)
    wavelength, distances = (
        given("wavelength"),
        np.atleast_1d(series if spec.distance is None and series else given("distance")),
    )
    pixel = np.multiply(given("pixel_size"), context.framing.bin)[-len(shape) :]
    context.stated.take("propagation")
    if focus := context.stated.take(
        "focus_distance", spec.focus_distance
    ):  # Fresnel's scaling theorem
        if len(distances) > 1 or distances[0] <= 0:
            cause = "Scaling for a focused beam needs one positive distance."
            raise InputError("operator.propagation.focus_distance", cause, "Send one distance.")
        magnification = 1 + distances[0] / focus
        pixel, distances = pixel / magnification, distances / magnification
    near = NearField(shape, wavelength, pixel.tolist(), distances.tolist(), spec.type == "fresnel")
    return near, pixel.tolist()


def beamline(spec: schema.FarField | schema.NearField, context: Context) -> Beamline | None:
    """The detector's own place and pixels, where all are known."""
    values = [_requested(spec, name) or context.stated.peek(name) for name in _FAR_FIELD]
    if any(value is None for value in values) or not (distance := np.max(values[1])) > 0:
        return None
    rows, columns = np.multiply(values[2], context.framing.bin).tolist()
    return Beamline(float(values[0]), float(distance), (rows, columns))


def wavelength_of(beam: schema.Beam) -> float | None:
    if beam.energy:
        return photon_wavelength(beam.energy)
    return electron_wavelength(beam.voltage) if beam.voltage else beam.wavelength


def missing_for_pixel_size(spec: schema.FarField | schema.NearField, context: Context) -> str:
    """A sentence on why the size of an object pixel is not known."""
    stated = context.stated
    names = [n for n in _FAR_FIELD if _requested(spec, n) is None and n not in stated]
    reasons = "".join(map(stated.why_not, names))
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"The size of an object pixel is not known without the {listed}.{reasons}"


def _requested(spec: schema.Beam, name: str) -> Any:
    return wavelength_of(spec) if name == "wavelength" else getattr(spec, name, None)


def _frequency_step(spec: schema.FarField, context: Context) -> Any:
    """From one of the detector's pixels to the next, in cycles per metre."""
    for doubt in _doubts(spec, context):
        raise doubt
    stated = context.stated

    def known(*names: str) -> bool:
        return all(_requested(spec, name) is not None or name in stated for name in names)

    def value(name: str) -> Any:
        return np.broadcast_to(stated.take(name, _requested(spec, name)), 2)

    if known(*_FAR_FIELD) and not spec.angular_pixel_size:
        return value("pixel_size") / value("distance") / value("wavelength")
    if known("wavelength", "angular_pixel_size"):
        return value("angular_pixel_size") / value("wavelength")
    step = None
    if known("frequency_step"):
        step = value("frequency_step")
    elif known("object_pixel_size"):  # that which the whole frames give
        step = 1 / (value("object_pixel_size") * context.framing.whole)
    if step is None and any(_requested(spec, n) for n in (*_FAR_FIELD, "angular_pixel_size")):
        context.inputs.notes.append(missing_for_pixel_size(spec, context))
    elif spec.distance or spec.pixel_size or spec.angular_pixel_size:
        context.inputs.notes.append("The request's geometry is incomplete, and was not used.")
    return step


def _doubts(spec: schema.Beam, context: Context) -> list[InputError]:
    """About the request's absurd values. Those of the file are set aside."""
    doubts = []

    def doubt(name: str, cause: str, example: str) -> None:
        mend = f'If it is in another unit, say which, as in "{example}".'
        doubts.append(InputError(f"operator.propagation.{name}", cause, mend))

    for name, (least, most) in _PLAUSIBLE.items():
        stated, requested = context.stated.peek(name), _requested(spec, name)
        if stated is not None and not least <= np.abs(stated).max() <= most:
            context.stated.refuse(name, "not plausible")
        if requested is None or least <= (size := np.abs(requested).max()) <= most:
            continue
        if name == "wavelength" and spec.energy:
            doubt("energy", f"{spec.energy:g} eV is not plausible.", "8 keV")
        elif name == "wavelength" and spec.voltage:
            doubt("voltage", f"{spec.voltage:g} V is not plausible.", "200 kV")
        else:
            unit = {"wavelength": "nm", "pixel_size": "um"}.get(name, "mm")
            doubt(name, f"{size:g} m is not plausible.", f"{size:g} {unit}")
    if (angle := _requested(spec, "angular_pixel_size") or 0) > _WIDEST_PIXEL:
        doubt("angular_pixel_size", f"{angle:g} rad is not plausible.", f"{angle:g} mrad")
    # These are rare but real: ultraviolet light, and electron holography at low energy.
    for name, unit, low in (("energy", "eV", 30), ("voltage", "V", 1000)):
        if (number := getattr(spec, name)) and 4 < number <= low:
            context.inputs.notes.append(
                f"operator.propagation.{name}: It was read as {number:g} {unit}. "
                f'Was "{number:g} k{unit}" meant?'
            )
    return doubts
