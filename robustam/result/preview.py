"""The estimate so far, in the shape of the final one, and cut down to what is cheap to pass on."""

import math

import numpy as np

from solvers.runtime.arrays import Array

MOST_ENTRIES = 1 << 20


def preview_step(shape: tuple[int, ...]) -> int:
    """A signal of this shape is shown by every so-manyth entry along each axis."""
    step = 1
    while math.prod(math.ceil(side / step) for side in shape) > MOST_ENTRIES:
        step += 1
    return step


def thinned(signals: Array, step: int) -> Array:
    """A copy in single precision, where that holds the values. The first axis counts signals."""
    kept = signals[(slice(None), *[slice(None, None, step)] * (signals.ndim - 1))]
    kept = np.nan_to_num(kept, nan=0, posinf=0, neginf=0)
    fits = 1e-30 < np.abs(kept).max() < 1e30
    return kept.astype(np.complex64 if kept.dtype.kind == "c" else np.float32) if fits else kept
