"""Kernels that every stage uses."""

import numpy as np

from solvers.kernels.compiled import ZERO, kernel, magnitude
from solvers.runtime.arrays import Array


@kernel
def blend(target: Array, other: Array, factors: Array) -> None:
    """target = factors[0] * target + factors[1] * other, on real arrays."""
    for row in range(target.shape[0]):
        keep, add = factors[row, 0], factors[row, 1]
        for i in range(target.shape[1]):
            target[row, i] = keep * target[row, i] + add * other[row, i]


@kernel
def blend_three(target: Array, second: Array, third: Array, factors: Array) -> None:
    """The same with three terms."""
    for row in range(target.shape[0]):
        keep, add, more = factors[row, 0], factors[row, 1], factors[row, 2]
        for i in range(target.shape[1]):
            target[row, i] = keep * target[row, i] + add * second[row, i] + more * third[row, i]


@kernel
def dot(first: Array, second: Array) -> float:
    """The inner product of two real vectors, summed in double precision."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def modulate(source: Array, signs: Array, target: Array) -> None:
    """target = source * signs, on flat arrays. NumPy would first convert the signs."""
    for i in range(len(target)):
        target[i] = source[i] * np.float32(signs[i])


@kernel
def misfit(predicted: Array, amplitudes: Array, bins: Array, sums: Array, units: Array) -> None:
    """Sum | |predicted| - amplitudes | * units over the measured entries."""
    for row in range(predicted.shape[0]):
        total = 0.0
        for i in range(predicted.shape[1]):
            residual = abs(magnitude(predicted[row, i]) - amplitudes[row, i]) * units[i]
            total += np.float64(residual if bins[row, i] else ZERO)
        sums[row, 0] = total


@kernel
def tally(bins: Array, weights: Array, totals: Array) -> None:
    """Add up the weights that fall in each bin."""
    for row in range(bins.shape[0]):
        for i in range(bins.shape[1]):
            totals[row, np.uintp(bins[row, i])] += weights[row, i]
