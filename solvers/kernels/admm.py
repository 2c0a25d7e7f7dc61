"""The element-wise part of ADMM for least absolute deviations."""

import numpy as np

from solvers.kernels.compiled import NUDGE, ONE, kernel, magnitude
from solvers.runtime.arrays import Array


@kernel
def admm_step(
    predicted: Array,
    anchor: Array,
    amplitudes: Array,
    weights: Array,
    dual: Array,
    correction: Array,
    settings: Array,
) -> None:
    """The paper's y and phi updates in one pass, towards phase(anchor) * amplitudes.

    With u = phi / rho, the soft threshold leaves u' = clip(Ax + u - target), and the next
    least-squares target y - u' is Ax + (u - 2 u'). So y itself is never stored.
    `settings` holds 1 / rho, and its ratio to the previous value.
    """
    for row in range(predicted.shape[0]):
        threshold, rescale = settings[row, 0], settings[row, 1]
        for i in range(predicted.shape[1]):
            direction = anchor[row, i] + NUDGE
            target = direction * (amplitudes[row, i] / magnitude(direction))
            old = dual[row, i] * rescale
            excess = predicted[row, i] + old - target
            limit = threshold * weights[row, i]
            new = excess * min(ONE, limit / (magnitude(excess) + np.float32(1e-30)))
            dual[row, i] = new
            correction[row, i] = old - new - new
