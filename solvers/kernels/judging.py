"""What the residuals of a fit say about it. Each row of the arguments is one problem's sample.

The noise on entry i has the variance (floor + growth * size^2) / units^2.
"""

import numpy as np

from solvers.kernels.compiled import bookkeeping, kernel, magnitude, within
from solvers.kernels.mixture import outlier_share
from solvers.measurements import BIN_WIDTHS, FIRST_VALUE, UNMEASURED
from solvers.runtime.arrays import Array

_CLEAR_DEVIATIONS = 3.0


@bookkeeping
def noise_and_penalty(
    weights: Array,
    amplitudes: Array,
    bins: Array,
    units: Array,
    mean_variances: Array,
    inlier_counts: Array,
    unknowns: int,
    is_complex: bool,
) -> tuple[Array, Array]:
    """The noise over the inliers' root mean square, and what the unknowns cost in log evidence."""
    noise_levels, penalties = np.empty(len(bins)), np.empty(len(bins))
    for row in range(len(bins)):
        total = power = power_in_units = log_units = 0.0
        for i in range(bins.shape[1]):
            weight = np.float64(weights[row, i]) * (bins[row, i] >= FIRST_VALUE)
            square = weight * amplitudes[row, i] * amplitudes[row, i]
            total, power = total + weight, power + square
            power_in_units += square * units[i] * units[i]
            if units[i] != 1:
                log_units += weight * np.log(np.float64(units[i]))
        total = within(total, 1e-9, np.inf)
        noise_levels[row] = np.sqrt(mean_variances[row] * total / (power_in_units + 1e-30))
        # Per unknown, the variance of the fields before and after the measurements.
        prior, share = power / total + 1e-30, within(inlier_counts[row], 1.0, np.inf) / unknowns
        log_noise = np.log(mean_variances[row] * (1 + is_complex)) - 2 * log_units / total
        penalties[row] = unknowns / 2 * (1 + np.logaddexp(0.0, np.log(prior * share) - log_noise))
    return noise_levels, penalties


@bookkeeping
def log_likelihood_ratios(
    sizes: Array,
    amplitudes: Array,
    bins: Array,
    units: Array,
    floors: Array,
    growths: Array,
    counts: Array,
    totals: Array,
    mass: Array,
) -> Array:
    """Of the fitted mixture to a plain histogram: the mean over the plausible amplitudes."""
    ratios = np.zeros(len(bins))
    for row in range(len(bins)):
        peak, total = (1 - outlier_share(mass[row])) / np.sqrt(2 * np.pi), totals[row, 0]
        for i in range(bins.shape[1]):
            k, size = np.uintp(bins[row, i]), sizes[row, i]
            if k >= FIRST_VALUE:
                deviation = np.sqrt(floors[row] + growths[row] * size**2) / units[i]
                deviations = within(abs(size - amplitudes[row, i]) / deviation, 0.0, 30.0)
                inlier = peak * np.exp(-0.5 * deviations**2) / deviation * BIN_WIDTHS[k]
                ratios[row] += np.log((inlier + mass[row, k]) * total / counts[row, k]) / total
    return ratios


@bookkeeping
def residual_counts(sizes: Array, amplitudes: Array, bins: Array, edges: Array) -> Array:
    """A histogram of the residuals' logarithms. The outer bins take what lies beyond them."""
    counts, last = np.zeros((len(bins), len(edges) - 1)), len(edges) - 2
    for row in range(len(bins)):
        for i in range(bins.shape[1]):
            log = np.log10(abs(sizes[row, i] - amplitudes[row, i]) + 1e-20)
            place = (log - edges[0]) / (edges[1] - edges[0])
            counts[row, int(min(place, last)) if place > 0 else 0] += bins[row, i] != UNMEASURED
    return counts


@kernel
def clear_outliers(
    predicted: Array,
    amplitudes: Array,
    bins: Array,
    weights: Array,
    variances: Array,
    outliers: Array,
    units: Array,
    least_residual: float,
) -> None:
    """Mark improbable inliers, except those such as a dark dead pixel that happen to be right.

    Here each row is a whole frame, and `variances` holds its floor and growth.
    """
    for row in range(predicted.shape[0]):
        floor, growth = variances[row, 0], variances[row, 1]
        for i in range(predicted.shape[1]):
            size = magnitude(predicted[row, i])
            limit = max(_CLEAR_DEVIATIONS * np.sqrt(floor + growth * size * size), least_residual)
            is_far = abs(size - amplitudes[row, i]) * units[i] > limit
            outliers[row, i] = is_far & (weights[row, i] < 0.5) & (bins[row, i] != UNMEASURED)
