"""The numbers of the final fit that hold for a whole problem, one to a row."""

import numpy as np

from solvers.kernels.basic import dot
from solvers.kernels.compiled import bookkeeping, within
from solvers.runtime.arrays import TINY, Array

# Under noise, steps this far below the statistical error change nothing that matters.
_NEGLIGIBLE_STEP, _PATIENT_ITERATIONS = 0.02, 25
_DRIFT_LIMIT = 1e-4


@bookkeeping
def turn(
    directions: Array, descents: Array, gradients: Array, earlier_gradients: Array, energies: Array
) -> Array:
    """Update the directions by Polak and Ribière, from real arrays. Give the slopes along them."""
    slopes = np.empty_like(energies)
    for row in range(len(energies)):
        energy = dot(descents[row], gradients[row])
        news = energy - dot(descents[row], earlier_gradients[row])
        momentum = within(news / (energies[row] + TINY), 0.0, 1.0)
        for i in range(directions.shape[1]):
            directions[row, i] = momentum * directions[row, i] + descents[row, i]
        energies[row], slopes[row] = energy, dot(directions[row], gradients[row])
    return slopes


@bookkeeping
def noise_variances(
    squares: Array, gains: Array, inlier_counts: Array, least: Array, unknowns: int, mixing: bool
) -> Array:
    """From the weighted sums of squared residuals, less what a step gains on them."""
    variances, fastest_shrink = np.empty_like(squares), 0.01 if mixing else 0.5
    for row in range(len(squares)):
        left = within(squares[row] - gains[row], fastest_shrink * squares[row], np.inf)
        spare = within(inlier_counts[row] - unknowns, 0.1 * inlier_counts[row] + 1e-3, np.inf)
        variances[row] = within(left / spare, least[row], np.inf)
    return variances


@bookkeeping
def has_converged(
    distances_left: Array,
    gains: Array,
    variances: Array,
    tolerance: float,
    unknowns: int,
    iteration: int,
) -> Array:
    converged = np.empty(len(gains), np.bool_)
    for row in range(len(gains)):
        negligible = gains[row] < _NEGLIGIBLE_STEP**2 * variances[row] * unknowns
        converged[row] = distances_left[row] < tolerance or (
            negligible and iteration >= _PATIENT_ITERATIONS
        )
    return converged


@bookkeeping
def has_drifted(steps: Array, largest_steps: Array, converged: Array) -> Array:
    """Whether the rounding of earlier increments of the fields nears the size of this step.

    The caller then computes those fields afresh, so their largest step starts again from 0.
    """
    drifted = np.empty(len(steps), np.bool_)
    for row in range(len(steps)):
        largest = within(steps[row], largest_steps[row], np.inf)
        drifted[row] = steps[row] < _DRIFT_LIMIT * largest and not converged[row]
        largest_steps[row] = 0.0 if drifted[row] else largest
    return drifted
