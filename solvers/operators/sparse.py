"""A sparse matrix, which stays sparse."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import structural_rank

from solvers.operators import factoring
from solvers.operators.base import Coupling, Operator
from solvers.operators.matrix import signal_shape_of
from solvers.operators.structure import ties_all_columns
from solvers.runtime.arrays import Array, number_type

_MOST_COLUMNS_TO_FACTOR = 3000


class SparseOperator(Operator):
    """b = |A x|. A^H A is factored where that is small, and else solved iteratively."""

    coupling = Coupling.SPARSE

    def __init__(
        self,
        matrix: sparse.sparray,
        *,
        shape: tuple[int, ...] | None = None,
        complex_signal: bool | None = None,
        row_weights: Array | None = None,
    ) -> None:
        super().__init__(
            signal_shape_of(matrix.shape, shape),
            matrix.shape[:1],
            complex_rows=matrix.dtype.kind == "c",
            complex_signal=complex_signal,
        )
        self._given, self.row_weights = matrix, row_weights

    def forward(self, signals: Array, single: bool = False) -> Array:
        fields = (self._matrix @ signals.T).T
        return np.ascontiguousarray(fields, number_type(self.complex_field, single))

    def adjoint(self, fields: Array) -> Array:
        return self._as_signals((self._matrix.T @ fields.conj().T).T.conj())

    def solve_gram(self, signals: Array) -> Array:
        if self.columns > _MOST_COLUMNS_TO_FACTOR:
            return super().solve_gram(signals)
        return (signals.conj() @ self._whitener).conj() @ self._whitener.T

    def precondition(self, signals: Array) -> Array:
        return signals / self._column_powers

    def balanced(self) -> Operator:
        lengths = np.sqrt(abs(self._matrix).power(2) @ (1 / self._column_powers))
        logs = np.log(lengths[lengths > 0])
        if logs.std() < 0.6:
            return self
        weights = np.exp(logs.mean()) / np.where(lengths > 0, lengths, lengths.max())
        return SparseOperator(
            self._given,
            shape=self.signal_shape,
            complex_signal=self.complex_signal,
            row_weights=weights,
        )

    def with_columns(self, kept: Array) -> Operator:
        columns = sparse.csc_array(self._given)[:, kept]
        return SparseOperator(columns, complex_signal=self.complex_signal)

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        return ties_all_columns(self._matrix[inliers], self.complex_signal)

    def held_bytes(self) -> int:
        factor = 64 * self.columns**2 if self.columns <= _MOST_COLUMNS_TO_FACTOR else 0
        return 100 * int(self._given.nnz) + factor

    @property
    def work(self) -> float:
        return 8.0 * int(self._given.nnz) + min(self.columns, _MOST_COLUMNS_TO_FACTOR) ** 2

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        matrix = sparse.csr_array(self._given, dtype=number_type(self.complex_rows), copy=True)
        if not (finite := np.isfinite(matrix.data)).all():
            entries, first = matrix.tocoo(), finite.argmin()
            raise factoring.not_finite(entries.row[first], entries.col[first])
        matrix.eliminate_zeros()
        if self.row_weights is None:
            return matrix
        return sparse.csr_array(sparse.diags_array(self.row_weights) @ matrix)

    @cached_property
    def _column_powers(self) -> Array:
        if (rank := structural_rank(self._matrix)) < self.columns:
            raise factoring.rank_deficient(f"its {self.columns} columns have rank {rank} at most")
        return np.asarray(abs(self._matrix).power(2).sum(axis=0))

    @cached_property
    def _whitener(self) -> Array:
        scale = self._column_powers**-0.5
        product = (self._matrix.conj().T @ self._matrix).toarray() * np.outer(scale, scale)
        try:
            factor = linalg.cholesky(product if self.complex_signal else product.real)
        except linalg.LinAlgError:
            factor = None
        if factor is None or np.abs(factor.diagonal()).min() < 1e-7:
            raise factoring.rank_deficient("some columns are combinations of others")
        return linalg.solve_triangular(factor, np.eye(self.columns)) * scale[:, None]
