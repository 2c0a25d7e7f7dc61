"""Products with a matrix so small that a call costs more than its arithmetic."""

from functools import cached_property

import numpy as np

from solvers.runtime.arrays import Array, as_reals


class SmallMatrix:
    """Everything is scaled, conjugated and widened to double precision beforehand.

    `basis` has the columns that `matrix` maps to orthonormal fields.
    """

    def __init__(self, matrix: Array, basis: Array, complex_signal: bool) -> None:
        self._complex_signal = complex_signal
        self._transposed, self._conjugate = matrix.T, matrix.conj()
        self._to_basis, self._from_basis = basis.conj(), basis.T

    def forward(self, signals: Array) -> Array:
        return np.dot(signals, self._transposed)

    def adjoint(self, fields: Array) -> Array:
        return np.dot(fields, self._conjugate)

    def solve_gram(self, signals: Array) -> Array:
        return np.dot(np.dot(signals, self._to_basis), self._from_basis)

    @cached_property
    def real_maps(self) -> tuple[Array, Array]:
        """The transposed matrix and basis, acting on complex numbers as on pairs of reals."""
        return self._on_reals(self._transposed), self._on_reals(self._from_basis)

    def _on_reals(self, rows: Array) -> Array:
        if self._complex_signal:
            rows = (rows[:, None] * np.array([[1], [1j]])).reshape(2 * len(rows), -1)
        # A copy of our own: a read-only array would need kernels compiled for it.
        return as_reals(rows.copy())
