"""Requests for a focus series and for a pupil."""

import math

import numpy as np

from robustam.errors import InputError
from robustam.problem import geometry
from robustam.problem.context import Context
from robustam.schema import models as schema
from robustam.schema.units import length_text
from solvers.imaging.focus.aperture import Aperture
from solvers.imaging.focus.planes import Calibration
from solvers.imaging.focus.pupil import Pupil
from solvers.imaging.focus.series import FocusSeries
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.propagation import NearField

_SHORTEST_SIDE = 16
_SMALLEST_RADIUS = 4


def is_picture(near: NearField, context: Context) -> bool:
    """Lines and tiny frames are no pictures. Batches and named methods need a linear operator."""
    is_large = len(near.shape) == 2 and min(near.shape) >= _SHORTEST_SIDE
    return is_large and context.is_default and not context.is_batch


def focus_series(spec: schema.CodedDiffraction, near: NearField, context: Context) -> FocusSeries:
    if near.shape == context.shape[-2:] and (count := math.prod(context.shape[:-2])) != near.planes:
        cause = f"There are {near.planes} distances, and {count} frames."
        raise InputError("operator.propagation.distance", cause, "Give one for each frame.")
    known = context.knowledge(near.shape)
    is_lone = len(set(near.distances)) == 1
    if is_lone and not known:
        raise InputError(
            "operator.propagation.distance",
            "A single diffraction pattern with no modulation cannot tell a sample from its twin.",
            'Send frames at several distances. For one hologram, set "nonnegative" if the sample '
            'only absorbs, or send a "support".',
        )
    operator = None
    if not (is_lone or known.nonnegative or known.support is not None):
        operator = CodedDiffractionOperator(None, near, complex_signal=context.complex_signal)
    refines = Calibration(spec.refine_positions, spec.refine_distances)
    return FocusSeries(near, operator, refines, spec.edges, known)


def pupil(spec: schema.Pupil, context: Context) -> Pupil:
    shape, count = context.shape[-2:], math.prod(context.shape[:-2])
    if len(shape) < 2 or min(shape) < _SHORTEST_SIDE or count < 2:
        raise InputError(
            "intensities" if "intensities" in context.inputs else "amplitudes",
            f"A pupil needs at least two frames of {_SHORTEST_SIDE} pixels a side, but the shape "
            f"is {context.shape}.",
            "Send a stack of frames through the focus.",
        )
    if spec.defocus_step is None:
        defocus = np.atleast_1d(np.array(spec.defocus, float))
    else:
        defocus = (np.arange(count) - (count - 1) / 2) * spec.defocus_step
    if len(defocus) != count:
        cause = f"It has {len(defocus)} values, and there are {count} frames."
        raise InputError("operator.defocus", cause, 'Give one for each, or "defocus_step".')
    pixel = np.multiply(np.broadcast_to(spec.pixel_size, 2), context.framing.bin).tolist()
    wavelength, index = geometry.wavelength_of(spec), spec.refractive_index
    assert wavelength is not None
    near = NearField(shape, wavelength / index, pixel, defocus.tolist(), paraxial=False)
    aperture = Aperture(near, spec.numerical_aperture, index)
    largest = length_text(wavelength / (2 * spec.numerical_aperture))
    if (2 * aperture.radii > np.multiply(shape, 1 + 1e-6)).any():
        raise InputError(
            "operator.pixel_size",
            f"Pixels of {length_text(max(pixel))} are too coarse for this aperture and wavelength, "
            f"which allow {largest}.",
            "Give the size on the sample: the camera's over the magnification. Do not bin.",
        )
    if aperture.radii.min() < _SMALLEST_RADIUS:
        raise InputError(
            "operator.pixel_size",
            f"The pupil would be only {2 * aperture.radii.min():.2g} pixels wide: a frame holds "
            "little more than the focus.",
            "Check the units of the pixel size and the wavelength, or crop less.",
        )
    known = context.knowledge(shape)
    if known.support is not None and not (np.fft.ifftshift(known.support) & aperture.inside).any():
        cause = "It lies outside the aperture."
        raise InputError("support", cause, "Mark the open part of the pupil, which is centred.")
    return Pupil(
        aperture, defocus, Calibration(spec.refine_positions, spec.refine_distances), known
    )
