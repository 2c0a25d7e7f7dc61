"""The directions of a microscope's light, from a request or else from its file."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustam.errors import InputError
from robustam.formats.measurement import axis_columns
from robustam.problem.context import Context
from robustam.problem.inputs import Inputs
from robustam.schema import models as schema
from solvers.imaging.fourier import leds as arrays
from solvers.imaging.fourier.leds import Leds
from solvers.imaging.fourier.lens import Lens
from solvers.runtime.arrays import Array

_MOST_LEDS = 1 << 20


def illumination(
    spec: schema.FourierPtychography, context: Context, lens: Lens, frames: int
) -> tuple[Array, Leds | None]:
    """The sines in the middle of the field, and the LEDs themselves if their distance is known."""
    stated, has_sines = context.stated, "illumination" in context.inputs
    if has_sines and spec.leds:
        raise InputError("operator.leds", '"illumination" is given too.', "Send one of the two.")
    if spec.leds and spec.led_distance:
        raise InputError("operator.led_distance", '"leds" has its own.', "Leave it out.")
    field = "operator.illumination" if has_sines else "operator.leds"
    distance = stated.take("led_distance", spec.leds.distance if spec.leds else spec.led_distance)
    if has_sines or spec.leds:
        stated.refuse("leds", "the request gives its own")
    if has_sines:
        sines = _oriented(_sines(context), spec)
        cosines = np.sqrt(1 - np.square(sines).sum(axis=1, keepdims=True))
        leds = Leds(distance * sines / cosines, distance) if distance else None
    elif spec.leds:
        leds = _array(spec.leds, stated.take("led_offset", spec.leds.offset) or (0, 0), frames)
        leds = replace(leds, places=_oriented(leds.places, spec))
    elif "leds" in stated and distance and np.isfinite(stated.peek("leds")).all():
        leds = Leds(_oriented(stated.take("leds").astype(float), spec), distance)
    else:
        mend = 'Describe the array in "leds", or send the sines towards them as "illumination".'
        raise InputError(field, "The directions of the light are missing.", mend)
    if leds:  # they are placed from the middle of the whole frames
        framing = context.framing
        spans = (part.indices(n)[:2] for part, n in zip(framing.window, framing.whole, strict=True))
        middle = (np.sum(list(spans), axis=1) - framing.whole) / 2 / framing.bin
        leds = replace(leds, places=leds.places - middle * lens.pixel_size)
        sines = leds.sines()
    _check(sines, lens, frames, field)
    return sines, leds


def _sines(context: Context) -> Array:
    sines = np.squeeze(context.inputs.dense("illumination", real=True)).astype(float)
    if sines.ndim != 2 or 2 not in sines.shape:
        cause = f"The shape {sines.shape} is not (frames, 2)."
        raise InputError("operator.illumination", cause, "Send a row's and a column's sine each.")
    sines = sines if sines.shape[1] == 2 else sines.T
    if not (np.linalg.norm(sines, axis=1) < 1).all():
        raise InputError(
            "operator.illumination",
            "Some values are no sines: they are not finite, or longer than 1.",
            'Send the sines of the angles, or describe the array in "leds".',
        )
    names = context.inputs.arrays["illumination"].columns or []
    order = axis_columns(names) if len(names) == 2 else None
    return sines[:, order] if order else sines


def led_count(spec: schema.FourierPtychography, inputs: Inputs, stated: Array | None) -> int | None:
    """Where it is plain to see. It tells which axis of a stack counts the frames."""
    if "illumination" in inputs:
        return math.prod(inputs.arrays["illumination"].values.shape) // 2
    if not spec.leds:
        return None if stated is None else len(stated)
    if spec.leds.rings:
        return sum(ring.count for ring in spec.leds.rings)
    assert spec.leds.count
    return None if spec.leds.radius else math.prod(np.broadcast_to(spec.leds.count, 2).tolist())


def _array(spec: schema.LedArray, offset: Sequence[float], frames: int) -> Leds:
    if spec.rings:
        if (count := sum(ring.count for ring in spec.rings)) != frames:
            raise _miscount("operator.leds", count, frames)
        places = np.concatenate([arrays.ring(r.count, r.radius, r.start) for r in spec.rings])
    else:
        assert spec.count
        assert spec.pitch
        rows, columns = np.broadcast_to(spec.count, 2).tolist()
        if rows * columns > _MOST_LEDS:
            raise _miscount("operator.leds", rows * columns, frames)
        if spec.order == "spiral" and rows != columns:
            raise InputError(
                "operator.leds.order", "A spiral needs a square.", "Correct the count."
            )
        places = arrays.grid((rows, columns), spec.order) * spec.pitch
        places = places[np.linalg.norm(places, axis=1) <= (spec.radius or math.inf) * (1 + 1e-9)]
    places = arrays.turned(places, spec.rotation) + offset
    return Leds(places, spec.distance, spec.slide_thickness, spec.slide_index)


def _oriented(pairs: Array, spec: schema.FourierPtychography) -> Array:
    signs = np.where([spec.flip_rows, spec.flip_columns], -1, 1)
    return (pairs[:, ::-1] if spec.swap_axes else pairs) * signs


def _check(sines: Array, lens: Lens, frames: int, field: str) -> None:
    if len(sines) != frames:
        raise _miscount(field, len(sines), frames)
    radii = np.linalg.norm(sines, axis=1) / lens.numerical_aperture
    if radii.min() > 1.1:
        cause = f"No LED shines into the objective: the nearest is at {radii.min():.3g} apertures."
        raise InputError(field, cause, "Check the units, and include a bright-field frame.")
    if np.ptp(sines, axis=0).max() < 0.1 * lens.numerical_aperture:
        cause = "All LEDs lie in nearly the same direction."
        raise InputError(field, cause, "Check the units: a bare length is in metres.")


def _miscount(field: str, count: int, frames: int) -> InputError:
    cause = f"There are {count} LEDs and {frames} frames."
    return InputError(field, cause, 'Give one for each frame, and check "frame_axis".')
