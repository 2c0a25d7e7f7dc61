"""Weights for the measurements, from their values alone."""

import numpy as np
from scipy import ndimage

from solvers.fitting.measurements import FIRST_VALUE, NOT_POSITIVE, Measurements
from solvers.runtime.arrays import Array

_FEWEST_FRAMES = 4
_POWER = 0.75


def screened_weights(data: Measurements, trusts_zeros: bool = False) -> Array:
    """No weight on what is unmeasured, stuck or negative. In photon counts, zeros are data."""
    usable = (data.bins >= (NOT_POSITIVE if trusts_zeros else FIRST_VALUE)) & (data.single >= 0)
    return usable * brightness(data)


def brightness(data: Measurements) -> Array:
    """At least 1, and growing with a pixel's median over the frames.

    In a diffraction pattern the median residual belongs to the dark rim. A step sized by it would
    take thousands of iterations to move the bright centre.
    """
    operator = data.operator
    if not data.tuning.weighs_by_brightness or operator.frames < _FEWEST_FRAMES:
        return np.ones((len(data), 1), np.float32)
    shape = operator.measurement_shape[-min(len(operator.measurement_shape) - 1, 2) :]
    frames = data.single.reshape(len(data), operator.frames, *shape)
    typical = np.median(frames[:, :: max(operator.frames // 32, 1)], axis=1)
    # A pixel that is hot in every frame must not vouch for itself.
    typical = ndimage.median_filter(typical, 3, mode="wrap", axes=range(1, typical.ndim))
    typical = np.maximum(typical.reshape(len(data), -1), 0)
    floor = np.maximum(np.median(typical, axis=1), 0.1 * typical.mean(axis=1))[:, None] + 1e-6
    return np.tile(np.maximum(typical / floor, 1) ** _POWER, operator.frames).astype(np.float32)
