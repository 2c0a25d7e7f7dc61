"""A dense matrix in 16 bits, for products with one vector: they mostly wait for memory."""

import numpy as np

from solvers import kernels
from solvers.runtime.arrays import Array, as_reals
from solvers.runtime.threads import pieces, spread

_GROUP = 4  # the rows that a kernel takes at a time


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
            lambda band: kernels.rounded.round_rows(
                reals[band], self.digits[band], self.steps[band]
            ),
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
            lambda band: kernels.rounded.multiply(
                self.digits[band], *_pair(vectors), products[band]
            ),
            self.bands,
        )
        return (products.view(self.dtype)[:, 0] * self.steps)[: self.rows]

    def adjoint(self, field: Array) -> Array:
        scaled = np.zeros((len(self.digits), 1), self.dtype)
        scaled[: self.rows, 0] = field * self.steps[: self.rows]
        weights = as_reals(scaled)

        def total(band: slice) -> Array:
            totals = np.zeros((weights.shape[1], self.digits.shape[1]), np.float32)
            kernels.rounded.add_rows(self.digits[band], weights[band], *_pair(totals))
            return totals

        return self._units @ np.sum(spread(total, self.bands), axis=0).view(self.dtype).conj()

    @property
    def _units(self) -> Array:
        return np.array([1, 1j] if self.dtype.kind == "c" else [1], self.dtype)


def _pair(vectors: Array) -> tuple[Array, Array | None]:
    return vectors[0], vectors[1] if len(vectors) == 2 else None
