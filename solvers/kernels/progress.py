"""How far each problem of a batch has come. Each row of the arguments is one problem."""

import numpy as np

from solvers.kernels.compiled import bookkeeping, within
from solvers.runtime.arrays import TINY, Array


@bookkeeping
def measure_step(earlier: Array, later: Array, steps: Array, contractions: Array) -> Array:
    """Update the relative step and its smoothed ratio to the one before, from real arrays.

    Give the sum of the steps to come, if they go on shrinking as they have: at least one step.
    """
    left = np.empty_like(steps)
    for row in range(len(steps)):
        moved = size = 0.0
        for i in range(later.shape[1]):
            moved += (later[row, i] - earlier[row, i]) ** 2
            size += later[row, i] ** 2
        step = np.sqrt(moved) / within(np.sqrt(size), TINY, np.inf)
        ratio = within(step / (steps[row] + TINY), 0.01, 4.0)
        steps[row], contractions[row] = step, contractions[row] ** 0.7 * ratio**0.3
        rate = within(contractions[row], 0.5, 0.98)
        left[row] = step * rate / (1 - rate)
    return left


@bookkeeping
def wait(value: float, best: float, waited: int, progress: float) -> tuple[float, int]:
    """The best value, and the calls since one last fell below it by the share `progress`."""
    return (value, 0) if value < (1 - progress) * best else (best, waited + 1)


@bookkeeping
def count_waiting(values: Array, best: Array, waited: Array, progress: float) -> None:
    for row in range(len(values)):
        best[row], waited[row] = wait(values[row], best[row], waited[row], progress)
