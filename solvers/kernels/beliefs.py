"""The numbers of expectation propagation that hold for a whole problem, one to a row.

`totals` are the six sums of `posterior.score`.
"""

import numpy as np

from solvers.kernels.compiled import bookkeeping, within
from solvers.kernels.progress import wait
from solvers.runtime.arrays import TINY, Array

LEARNING_RATE = 0.5  # of the outliers' histogram
_CLOSE_ENOUGH = 1e-6


@bookkeeping
def revised_variance(variances: Array, totals: Array, least: Array) -> Array:
    """The variance of the guesses, moved towards the scatter that the measurements show."""
    revised = np.empty_like(variances)
    for row in range(len(variances)):
        variance, seen = variances[row], totals[row, 1] / (totals[row, 0] + TINY)
        # Early on the data say little about the variance, so they get only half a vote.
        voted = seen if variance < 0.05 else np.sqrt(seen * variance)
        revised[row] = within(voted, least[row], 1e3)
    return revised


@bookkeeping
def targets(
    variances: Array, totals: Array, rows: int, is_complex: bool
) -> tuple[Array, Array, Array]:
    """The factors of the pulls and the guesses in the targets of least squares, the variance of
    those targets, and the mean intensity of the inliers."""
    batch = len(variances)
    factors, target_variances, powers = np.empty((batch, 2)), np.empty(batch), np.empty(batch)
    for row in range(batch):
        inliers, spread, pulled = totals[row, 0], totals[row, 1], totals[row, 2]
        power, outward, sizes = totals[row, 3], totals[row, 4], totals[row, 5]
        # The share of each guess's error that the measurements remove, on average.
        informed = (inliers + (pulled - spread) / variances[row]) / rows
        informed = within(informed, 0.02 * pulled / variances[row] / rows + 1e-6, 0.999)
        # Amplitudes see half of a complex error, but all of an error in the overall scale.
        overshoot = outward / (2 * informed * sizes + TINY) if is_complex else 0.0
        factors[row, 0], factors[row, 1] = 1 / informed, 1 - within(overshoot, -0.5, 0.5)
        target_variances[row] = variances[row] * (1 / informed - 1)
        powers[row] = power / (inliers + 1e-9) + 1e-9
    return factors, target_variances, powers


@bookkeeping
def white_prior(powers: Array, target_variances: Array, share: float) -> tuple[Array, Array]:
    """How far a prior that is white in the fields shrinks least squares, and the mean leverage
    of a target on its own field. `share` is that leverage without a prior."""
    shrinks, leverages = np.empty_like(powers), np.empty_like(powers)
    for row in range(len(powers)):
        shrinks[row] = powers[row] / (powers[row] + target_variances[row] * share)
        leverages[row] = within(shrinks[row] * share, -np.inf, 0.99)
    return shrinks, leverages


@bookkeeping
def next_guesses(
    variances: Array, target_variances: Array, leverages: Array, least_damping: float
) -> tuple[Array, Array]:
    """The factors of the guesses, the fitted fields and the targets in the next guesses, and the
    variance of those."""
    factors, following = np.empty((len(variances), 3)), np.empty_like(variances)
    for row in range(len(variances)):
        variance, leverage = variances[row], leverages[row]
        damping = max(least_damping, 0.97) if variance < 0.03 else least_damping
        factors[row, 0], factors[row, 1] = 1 - damping, damping / (1 - leverage)
        factors[row, 2] = -damping * leverage / (1 - leverage)
        fresh = np.sqrt(target_variances[row] * leverage / (1 - leverage))
        damped = (damping * fresh + (1 - damping) * np.sqrt(variance)) ** 2
        # The floor lets dense noise be noticed before it is taken for outliers.
        following[row] = within(damped, 0.1 * variance, np.inf)
    return factors, following


@bookkeeping
def has_settled(
    variances: Array, following: Array, steps: Array, best: Array, waited: Array
) -> Array:
    """Whether the variance is tiny, at the floor that noise sets, or has long stopped falling.

    `best` and `waited` have one column for slow progress and one for quick progress.
    """
    settled = np.empty(len(variances), np.bool_)
    for row in range(len(variances)):
        best[row, 0], waited[row, 0] = wait(variances[row], best[row, 0], waited[row, 0], 0.03)
        best[row, 1], waited[row, 1] = wait(variances[row], best[row, 1], waited[row, 1], 0.1)
        at_noise_floor = waited[row, 1] >= 5 and steps[row] < 3e-3
        settled[row] = following[row] < _CLOSE_ENOUGH or at_noise_floor or waited[row, 0] >= 25
    return settled
