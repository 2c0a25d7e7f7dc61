"""Products with a matrix of 16-bit integers. Each takes four rows at a time, to spare loads."""

import numpy as np

from solvers.kernels.compiled import ZERO, kernel
from solvers.runtime.arrays import Array

f32 = np.float32


@kernel
def round_rows(rows: Array, digits: Array, steps: Array) -> None:
    """rows = digits * steps[:, None], as nearly as 16 bits allow."""
    bits = rows.view(np.int32)
    for i in range(rows.shape[0]):
        largest = np.int32(0)  # as integers, because a maximum of floats is not vectorised
        for j in range(rows.shape[1]):
            largest = max(largest, np.int32(bits[i, j] & 0x7FFFFFFF))
        steps[i] = max(np.int32(largest).view(f32), f32(1e-30)) / f32(32760)
        scale = f32(1) / steps[i]
        for j in range(rows.shape[1]):
            digits[i, j] = np.int32(np.rint(rows[i, j] * scale))


@kernel
def multiply(digits: Array, vector: Array, other: Array | None, products: Array) -> None:
    """The columns of `products` receive digits @ vector, and digits @ other if there is one."""
    for i in range(0, digits.shape[0], 4):
        a = b = c = d = other_a = other_b = other_c = other_d = ZERO
        for j in range(digits.shape[1]):
            first, second = f32(digits[i, j]), f32(digits[i + 1, j])
            third, fourth = f32(digits[i + 2, j]), f32(digits[i + 3, j])
            a, b = a + first * vector[j], b + second * vector[j]
            c, d = c + third * vector[j], d + fourth * vector[j]
            if other is not None:
                other_a, other_b = other_a + first * other[j], other_b + second * other[j]
                other_c, other_d = other_c + third * other[j], other_d + fourth * other[j]
        # One by one: assigning to a slice takes seconds to compile.
        for k, product in enumerate((a, b, c, d)):
            products[i + k, 0] = product
        if other is not None:
            for k, product in enumerate((other_a, other_b, other_c, other_d)):
                products[i + k, 1] = product


@kernel
def add_rows(digits: Array, weights: Array, total: Array, other: Array | None) -> None:
    """total += weights[:, 0] @ digits, and other += weights[:, 1] @ digits if there is one."""
    for i in range(0, digits.shape[0], 4):
        a, b, c, d = weights[i : i + 4, 0]
        other_a, other_b, other_c, other_d = weights[i : i + 4, -1]
        for j in range(digits.shape[1]):
            first, second = f32(digits[i, j]), f32(digits[i + 1, j])
            third, fourth = f32(digits[i + 2, j]), f32(digits[i + 3, j])
            total[j] += first * a + second * b + third * c + fourth * d
            if other is not None:
                other[j] += first * other_a + second * other_b + third * other_c + fourth * other_d
