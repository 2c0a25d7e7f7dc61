"""A request for Fourier ptychography, as a microscope."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from robustam.errors import InputError
from robustam.problem.context import Context
from robustam.problem.leds import illumination
from robustam.schema import models as schema
from solvers.imaging.fourier.lens import Lens
from solvers.imaging.fourier.model import Microscope
from solvers.imaging.fourier.stage import View
from solvers.runtime.arrays import Array

_SMALLEST_SIDE, _FEWEST_FRAMES = 16, 3
_SMALLEST_RADIUS = 3  # of the pupil, in pixels of a frame's transform
_MOST_UPSAMPLING = 32


def microscope(spec: schema.FourierPtychography, context: Context) -> Microscope:
    shape, frames = context.shape[-2:], math.prod(context.shape[:-2])
    if frames < _FEWEST_FRAMES or min(shape) < _SMALLEST_SIDE:
        raise InputError(
            "operator",
            f"Measurements of shape {context.shape} are no stack of a microscope's frames.",
            f"Send one for each LED, at least {_FEWEST_FRAMES}, of {_SMALLEST_SIDE} pixels a side "
            "or more.",
        )
    lens = _lens(spec, context)
    sines, leds = illumination(spec, context, lens, frames)
    needed = lens.needed_upsampling(sines)
    if needed > _MOST_UPSAMPLING:
        cause = f"These angles need pixels {needed} times as fine as the frames'."
        raise InputError("operator", cause, "Check the LEDs and the numerical aperture.")
    if (upsampling := spec.upsampling or needed) < needed:
        context.inputs.notes.append(
            f"The frames hold finer detail than an upsampling of {upsampling} shows. "
            f"{needed} shows it all."
        )
    view = View(
        lens,
        shape,
        sines,
        upsampling,
        context.stated.take("defocus", spec.defocus) or 0.0,
        _pupil(context, lens),
        spec.refine_pupil,
        spec.refine_illumination,
        context.knowledge(tuple(upsampling * side for side in shape)),
        1 / leds.distance if leds else 0.0,
    )
    model = Microscope(view, leds, spec.tile_size)
    tile = tuple(span.stop - span.start for span in model.tiles[0])
    if (radius := lens.radius(tile).min()) < _SMALLEST_RADIUS:
        raise InputError(
            "operator.pixel_size",
            f"With it the objective resolves only {2 * radius:.2g} periods across {tile} pixels.",
            "Check its unit, the wavelength and the numerical aperture, or take a wider field.",
        )
    return model


def _lens(spec: schema.FourierPtychography, context: Context) -> Lens:
    stated = context.stated

    def given(name: str, example: str) -> Any:
        if (value := stated.take(name, getattr(spec, name))) is None:
            raise InputError(f"operator.{name}", "It is missing.", f"Give it, as in {example}.")
        return value

    wavelength, aperture = given("wavelength", '"532 nm"'), given("numerical_aperture", "0.1")
    if not 1e-13 <= wavelength <= 1e-2:
        cause = f"{wavelength:g} m is not plausible."
        raise InputError("operator.wavelength", cause, 'Say its unit, as in "532 nm".')
    if not aperture < 1:
        cause = f"{aperture:g} is that of an immersion objective."
        mend = "Divide it, the wavelength and the sines by the medium's refractive index."
        raise InputError("operator.numerical_aperture", cause, mend)
    pixel = np.multiply(given("pixel_size", '"1.6 um"'), context.framing.bin)
    # A file's pixel size is the camera's, and a request's is on the sample.
    pixel = pixel / ((spec.magnification or 1) if spec.pixel_size else given("magnification", "4"))
    lens = Lens(float(wavelength), float(aperture), (float(pixel[0]), float(pixel[1])))
    if lens.cutoff.max() > 0.5:
        raise InputError(
            "operator.pixel_size",
            f"Pixels of {pixel.max():.3g} m on the sample are too coarse for this objective, "
            f"which needs {wavelength / aperture / 2:.3g} m or less.",
            'Give the size on the sample with its unit, or the camera\'s with "magnification".',
        )
    return lens


def _pupil(context: Context, lens: Lens) -> Array | None:
    """Only what lies within the aperture counts. It is continued outwards, for the rim to move."""
    if context.framing.is_binned:
        context.stated.refuse("pupil", "the frames are binned")
    sent = context.inputs.dense("pupil") if "pupil" in context.inputs else None
    if (given := context.stated.take("pupil", sent)) is None:
        return None
    if context.framing.is_binned:
        raise InputError("operator.pupil", "It belongs to frames that are not binned.", "Omit one.")
    pupil = np.squeeze(given).astype(complex)
    if pupil.ndim != 2 or lens.radius(pupil.shape).min() < _SMALLEST_RADIUS:
        cause = f"The shape {given.shape} is not that of a pupil."
        raise InputError("operator.pupil", cause, "Send it on the grid of a frame's transform.")
    inside = np.hypot(*lens.coordinates(pupil.shape)) <= 1
    if not np.isfinite(pupil[inside]).all() or np.mean(pupil[inside] != 0) < 0.5:
        raise InputError(
            "operator.pupil",
            "Within the numerical aperture it is mostly zero, or not finite.",
            "Send exp(i phase), with zero frequency in the middle, as by fftshift.",
        )
    if given.dtype.kind != "c" and (pupil.real[inside] < 0).any():
        cause = "It is real and partly negative, like a phase."
        raise InputError("operator.pupil", cause, "Send exp(i phase).")
    outside = ~inside | (pupil == 0)
    nearest = ndimage.distance_transform_edt(outside, return_distances=False, return_indices=True)
    return pupil[tuple(nearest)] / np.abs(pupil[inside]).max()
