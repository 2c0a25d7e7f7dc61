"""Products with a matrix so small that a call costs more than its arithmetic."""

import numpy as np

from solvers.arrays import Array


class SmallMatrix:
    """Everything is scaled, conjugated and widened to double precision beforehand.

    `basis` has the columns that `matrix` maps to orthonormal fields.
    """

    def __init__(self, matrix: Array, basis: Array) -> None:
        self.basis = basis
        self._transposed, self._conjugate = matrix.T, matrix.conj()
        self._to_basis, self._from_basis = basis.conj(), basis.T

    def forward(self, signals: Array) -> Array:
        return np.dot(signals, self._transposed)

    def adjoint(self, fields: Array) -> Array:
        return np.dot(fields, self._conjugate)

    def solve_gram(self, signals: Array) -> Array:
        return np.dot(np.dot(signals, self._to_basis), self._from_basis)
