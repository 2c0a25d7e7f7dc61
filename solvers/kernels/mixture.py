"""The outliers' histogram. Each row of the arguments is one problem."""

import numpy as np

from solvers.kernels.compiled import bookkeeping, within
from solvers.measurements import BIN_WIDTHS, BINS, FIRST_VALUE, NOT_POSITIVE
from solvers.runtime.arrays import Array

NEVER = 1e30
PSEUDO_OUTLIERS = 2.0  # spread like the data, so that no bin is ever certain to be clean


@bookkeeping
def learn(
    bins: Array, weights: Array, counts: Array, totals: Array, mass: Array, rate: float
) -> None:
    """Move `mass` towards the share of each bin's count that the inlier `weights` leave over."""
    for row in range(len(mass)):
        inliers = np.zeros(BINS)
        for i in range(bins.shape[1]):
            inliers[np.uintp(bins[row, i])] += weights[row, i]
        total = totals[row, 0]
        for k in range(BINS):
            outliers = within(counts[row, k] - inliers[k], 0.0, np.inf)
            prior = PSEUDO_OUTLIERS * (counts[row, k] + 0.01) / total
            mass[row, k] += rate * (
                (outliers + prior) / (total + 2 * PSEUDO_OUTLIERS) - mass[row, k]
            )


@bookkeeping
def outlier_share(mass: Array) -> float:
    """Among one problem's plausible amplitudes."""
    share = 0.0
    for k in range(FIRST_VALUE, BINS):
        share += mass[k]
    return within(share, 1e-9, 0.99)


@bookkeeping
def odds(mass: Array, frame_odds: Array, noise: Array) -> Array:
    """By problem, frame and bin: the outlier density over the inlier share.

    Where the deviation of the `noise` is above 0, zeros may be inliers.
    """
    table = np.empty((len(mass), frame_odds.shape[1], BINS), np.float32)
    for row in range(len(mass)):
        inlier_share = 1 - outlier_share(mass[row])
        for k in range(BINS):
            value = mass[row, k] / BIN_WIDTHS[k] / inlier_share + 1e-20
            if k < FIRST_VALUE:
                may_be_dark = k == NOT_POSITIVE and noise[row] > 0
                value = value / (1.25 * noise[row]) if may_be_dark else NEVER
            for frame in range(frame_odds.shape[1]):
                table[row, frame, k] = value * frame_odds[row, frame]
    return table
