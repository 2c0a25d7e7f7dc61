"""Weighted least squares on the amplitudes, with weights from a noise-or-outlier mixture."""

import numpy as np

from solvers.kernels.compiled import HALF, NUDGE, ONE, ZERO, decay, kernel, magnitude
from solvers.runtime.arrays import Array

_PEAK = np.float32(1 / np.sqrt(2 * np.pi))


@kernel
def weigh(
    predicted: Array,
    amplitudes: Array,
    bins: Array,
    odds: Array,
    variances: Array,
    weights: Array,
    pulls: Array,
    sums: Array,
    units: Array,
) -> None:
    """Give each measurement its inlier probability, and its share of the descent direction.

    The noise on entry i has the variance (variances[0] + variances[1] * |predicted|^2) / units^2.
    `sums` receives, over the positive amplitudes, the totals of weight and of weighted squared
    residual.
    """
    for row in range(predicted.shape[0]):
        floor, growth = np.float32(variances[row, 0]), np.float32(variances[row, 1])
        for i in range(predicted.shape[1]):
            weights[row, i] = odds[row, np.uintp(bins[row, i])]
        inliers = spread = ZERO
        for i in range(predicted.shape[1]):
            field = predicted[row, i] + NUDGE
            size = magnitude(field)
            gap = np.float32(max(amplitudes[row, i], 0.0) - size) * units[i]
            sharpness = ONE / np.sqrt(floor + growth * np.float32(size * size))
            deviations = min(abs(gap) * sharpness, np.float32(100))
            density = _PEAK * sharpness * units[i] * decay(HALF * deviations * deviations)
            weight = density / (density + weights[row, i])
            weight = weight if weight > np.float32(1e-6) else ZERO
            weights[row, i] = weight
            pulls[row, i] = field * np.float64(weight * gap * units[i] / np.float32(size))
            counted = weight if amplitudes[row, i] > 0 else ZERO
            inliers += counted
            spread += counted * gap * gap
        sums[row, 0], sums[row, 1] = inliers, spread


@kernel
def curvature(predicted: Array, change: Array, weights: Array, sums: Array, units: Array) -> None:
    """Sum the weighted squares of the first-order changes in |predicted|."""
    for row in range(predicted.shape[0]):
        total = 0.0
        for i in range(predicted.shape[1]):
            field, step = predicted[row, i] + NUDGE, change[row, i]
            along = (field.real * step.real + field.imag * step.imag) * units[i]
            total += weights[row, i] * along * along / (field.real**2 + field.imag**2)
        sums[row, 0] = total
