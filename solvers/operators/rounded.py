"""A dense matrix in 16 bits, for products with one vector: they mostly wait for memory."""

import numpy as np

from solvers.runtime.arithmetic import ZERO
from solvers.runtime.arrays import Array, as_reals
from solvers.runtime.compiled import kernel
from solvers.runtime.threads import pieces, spread

f32 = np.float32

_GROUP = 4  # the rows that a kernel takes at a time, to spare loads


class RoundedMatrix:
    """Each row is whole multiples of its own step. Vectors are flat and in single precision."""

    def __init__(self, single: Array) -> None:
        reals, self.dtype, self.rows = as_reals(single), single.dtype, len(single)
        groups = -(-self.rows // _GROUP)
        self.digits = np.zeros((groups * _GROUP, reals.shape[1]), np.int16)
        self.steps = np.zeros(len(self.digits), np.float32)
        self.bands = [
            slice(band.start * _GROUP, band.stop * _GROUP)
            for band in pieces(groups, _GROUP * reals.shape[1] / 2, most=8)
        ]
        spread(
            lambda band: round_rows(reals[band], self.digits[band], self.steps[band]),
            self.bands,
        )

    def errors(self) -> Array:
        """The expected length of each row's rounding error."""
        return self.steps[: self.rows] * np.sqrt(self.digits.shape[1] / 12)

    def forward(self, signal: Array) -> Array:
        # Read as reals, a complex row gives Re(a x) with conj(x), and Im(a x) with i conj(x).
        vectors = as_reals(self._units[:, None] * signal.conj())
        products = np.empty((len(self.digits), len(vectors)), np.float32)
        spread(
            lambda band: multiply(self.digits[band], *_pair(vectors), products[band]),
            self.bands,
        )
        return (products.view(self.dtype)[:, 0] * self.steps)[: self.rows]

    def adjoint(self, field: Array) -> Array:
        scaled = np.zeros((len(self.digits), 1), self.dtype)
        scaled[: self.rows, 0] = field * self.steps[: self.rows]
        weights = as_reals(scaled)

        def total(band: slice) -> Array:
            totals = np.zeros((weights.shape[1], self.digits.shape[1]), np.float32)
            add_rows(self.digits[band], weights[band], *_pair(totals))
            return totals

        return self._units @ np.sum(spread(total, self.bands), axis=0).view(self.dtype).conj()

    @property
    def _units(self) -> Array:
        return np.array([1, 1j] if self.dtype.kind == "c" else [1], self.dtype)


def _pair(vectors: Array) -> tuple[Array, Array | None]:
    return vectors[0], vectors[1] if len(vectors) == 2 else None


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
