"""A request for a single pattern."""

import numpy as np

from robustam.errors import InputError
from robustam.problem import geometry
from robustam.problem.context import Context
from robustam.schema import models as schema
from solvers.imaging.pattern.constraints import Values
from solvers.imaging.pattern.model import SinglePattern
from solvers.runtime.arrays import Array

_SHORTEST_SIDE = 8


def single_pattern(spec: schema.SinglePattern, context: Context) -> SinglePattern:
    shape = tuple(side for side in context.shape if side > 1)
    if len(shape) not in (2, 3) or min(shape) < _SHORTEST_SIDE:
        raise InputError(
            "intensities" if "intensities" in context.inputs else "amplitudes",
            f"A single pattern has two or three sides of at least {_SHORTEST_SIDE} pixels, "
            f"but the shape is {context.shape}.",
            "Send one image, or one rocking curve. Sum repeated exposures first.",
        )
    if not isinstance(far := spec.propagation, schema.FarField) or far.oversampling != 1:
        raise InputError(
            "operator.propagation",
            "A single pattern lies in the far field, and its estimate has the pattern's shape.",
            'Leave out "type", "focus_distance" and "oversampling". For a hologram, use '
            "coded-diffraction.",
        )
    if len(shape) == 2:
        context.pixel_size = geometry.propagation(far, shape, context)[1]
    elif geometry.wavelength_of(far) or far.distance or far.pixel_size or far.angular_pixel_size:
        context.inputs.notes.append(
            "The geometry was not used: the voxels of a 3-D estimate depend on the rocking angles."
        )
    frames_last = len(shape) == 3 and bool(context.frame_axis)
    shape = (*shape[1:], shape[0]) if frames_last else shape
    known = context.knowledge(shape)
    support = known.support
    if spec.support_radius is not None:
        if support is not None:
            cause = "Both a support and its radius are given."
            raise InputError("operator.support_radius", cause, "Send one of them.")
        support = _ball(shape, spec.support_radius)
    values = Values.REAL if known.is_real else Values.COMPLEX
    return SinglePattern(
        shape,
        far.centered,
        None if support is None or support.all() else support,
        Values.NONNEGATIVE if known.nonnegative else values,
        frames_last,
    )


def _ball(shape: tuple[int, ...], radius: float) -> Array:
    return np.asarray(sum(np.ix_(*((np.arange(n) - n // 2) ** 2 for n in shape))) <= radius**2)
