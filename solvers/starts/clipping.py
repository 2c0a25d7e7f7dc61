"""What a saturated pixel still says: that its field is at least as large as the level."""

import numpy as np
from scipy.special import ndtr

from solvers.runtime.arrays import Array

_CHANCE = 0.01  # that a pixel reads the top level whatever its field, as after a cosmic ray


def clipped_pulls(guesses: Array, levels: Array, variances: Array) -> tuple[Array, Array]:
    """How each Gaussian guess moves once |field| >= level is known, and the variance share lost."""
    sizes = np.abs(guesses).astype(float) + 1e-15
    if guesses.dtype.kind == "c":  # |field| is taken as normal
        deviation, mean = np.sqrt(variances / 2), np.sqrt(sizes**2 + variances / 2)
        margin, cosine = (mean - levels) / deviation, sizes / mean
        hazard = _normal(margin) / (ndtr(margin) + _CHANCE)
        pull = deviation * hazard * cosine
        bend = hazard * deviation / mean * (2 - cosine**2)
        informed = (hazard * (hazard + margin) * cosine**2 - bend) / 2
    else:
        deviation = np.sqrt(variances)
        near, far = (sizes - levels) / deviation, (-sizes - levels) / deviation
        chance = ndtr(near) + ndtr(far) + _CHANCE
        hazard = (_normal(near) - _normal(far)) / chance
        pull = deviation * hazard
        informed = hazard**2 + (near * _normal(near) + far * _normal(far)) / chance
    return guesses * (pull / sizes), informed


def _normal(values: Array) -> Array:
    return np.exp(-0.5 * values**2) / np.sqrt(2 * np.pi)
