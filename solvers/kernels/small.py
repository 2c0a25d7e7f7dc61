"""Linear algebra on the real maps of a small matrix, for loops that never return to Python."""

import numpy as np

from solvers.kernels.basic import dot
from solvers.kernels.compiled import bookkeeping, kernel
from solvers.runtime.arrays import TINY, Array

_SQUARINGS = 12


@kernel
def combine(rows: Array, factors: Array, target: Array) -> None:
    """target = factors @ rows, rounded only once."""
    total = np.empty(rows.shape[1])
    for j in range(len(factors)):
        for i in range(len(total)):
            total[i] = 0.0
        for row in range(len(rows)):
            for i in range(len(total)):
                total[i] += factors[j, row] * rows[row, i]
        for i in range(len(total)):
            target[j, i] = total[i]


@kernel
def project(rows: Array, values: Array) -> Array:
    """values @ rows.T"""
    products = np.empty((len(values), len(rows)))
    for j in range(len(values)):
        for row in range(len(rows)):
            products[j, row] = dot(rows[row], values[j])
    return products


@bookkeeping
def top_eigenvectors(matrix: Array, basis: Array, weights: Array) -> Array:
    """For each row of weights, the signal whose unit field has the largest weighted power."""
    size, length = matrix.shape
    parts, signals = length // weights.shape[1], np.empty((len(weights), size))
    fields, weighted, power = np.empty_like(matrix), np.empty_like(matrix), np.empty((size, size))
    combine(matrix, basis, fields)
    for row in range(len(weights)):
        # With no weight below zero, the top eigenvalue is also the largest in size.
        least = np.float64(weights[row].min()) - 1e-9
        for i in range(length):
            for j in range(size):
                weighted[j, i] = fields[j, i] * (weights[row, i // parts] - least)
        square, top = project(fields, weighted), 0
        for _ in range(_SQUARINGS):
            for j in range(size):
                top = j if square[j, j] > square[top, top] else top
            for j in range(size):
                for k in range(size):
                    power[j, k] = square[j, k] / (square[top, top] + TINY)
            combine(power, power, square)
        combine(basis, power[top : top + 1], signals[row : row + 1])
    return signals
