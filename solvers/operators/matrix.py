"""A dense matrix."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from solvers.errors import InputError
from solvers.operators import factoring
from solvers.operators.base import Coupling, Operator
from solvers.operators.rounded import RoundedMatrix
from solvers.operators.structure import ties_all_columns, widespread_share
from solvers.runtime.arrays import TINY, Array, inner, is_single, norm, number_type
from solvers.runtime.threads import pieces, spread

_BLOCK_ENTRIES = 1 << 20
_WORTH_CACHING = 1e8  # multiply-adds of the factorization
_BALANCING_ROUNDS = 3
_NARROW = 0.2  # Gaussian rows spread over a third of their entries
_FAINTEST_LINK = 1e-3
_WORTH_ROUNDING = 1 << 22  # bytes; less stays in the processor's cache
_ROUNDING_ERROR = 5e-5  # the final fit corrects its drift at twice this


class FactorCache(Protocol):
    """Keeps factors of one matrix between solves."""

    def load(self, name: str) -> Array | None: ...
    def save(self, name: str, factor: Array) -> None: ...


@dataclass
class _Factors:
    column_scale: Array
    row_norms: Array
    whitener: Array  # R^-1 of the scaled matrix
    single: Array | None  # the scaled matrix, unless it needs double precision


class MatrixOperator(Operator):
    """b = |A x|, with the rows of A as given, never conjugated.

    Parameters
    ----------
    matrix : (m, d) array
        Real or complex, of any scaling or conditioning, with independent columns.
    shape : tuple, optional
        The shape of the signal, with d entries in all.
    """

    def __init__(
        self,
        matrix: Array,
        *,
        shape: tuple[int, ...] | None = None,
        complex_signal: bool | None = None,
        cache: FactorCache | None = None,
        row_weights: Array | None = None,
    ) -> None:
        super().__init__(
            signal_shape_of(matrix.shape, shape),
            matrix.shape[:1],
            complex_rows=matrix.dtype.kind == "c",
            complex_signal=complex_signal,
        )
        self.matrix, self.cache, self.row_weights = np.asarray(matrix), cache, row_weights
        self._sample = self.matrix[:: max(self.rows // 128, 1)]

    @cached_property
    def coupling(self) -> Coupling:
        if np.count_nonzero(self._sample) <= 0.2 * self._sample.size:
            return Coupling.SPARSE
        return Coupling.UNEVEN if widespread_share(self._sample) < _NARROW else Coupling.FULL

    def forward(self, signals: Array, single: bool = False) -> Array:
        fields = np.empty((len(signals), self.rows), number_type(self.complex_field, single))
        matrix, weights = self.matrix, self.row_weights
        if single and self._factors.single is not None:
            matrix, weights = self._factors.single, None
            signals = (signals / self._factors.column_scale).astype(matrix.dtype)
            if len(signals) == 1 and self._rounded:
                return self._rounded.forward(signals[0])[None]

        # np.dot always lets other threads run; `@` does so only for over 500 results.
        def fill(rows: slice) -> None:
            product = np.dot(signals, matrix[rows].T)
            fields[:, rows] = product if weights is None else product * weights[rows]

        spread(fill, self._row_pieces(matrix, len(signals)))
        return fields

    def adjoint(self, fields: Array) -> Array:
        matrix, scale = self.matrix, np.ones(1)
        if is_single(fields) and self._factors.single is not None:
            matrix, scale = self._factors.single, self._factors.column_scale
            if len(fields) == 1 and self._rounded:
                return self._as_signals(self._rounded.adjoint(fields[0])[None] / scale)
        else:
            fields = fields.astype(number_type(self.complex_field), copy=False)
            fields = fields if self.row_weights is None else fields * self.row_weights
        parts = spread(
            lambda rows: np.dot(fields[:, rows].conj(), matrix[rows]),
            self._row_pieces(matrix, len(fields)),
        )
        return self._as_signals(sum(parts[1:], parts[0]).conj() / scale)

    def solve_gram(self, signals: Array) -> Array:
        whitener, scale = self._factors.whitener, self._factors.column_scale
        scaled = (signals * scale).astype(whitener.dtype, copy=False)
        if len(scaled) > 1:
            return self._as_signals((scaled.conj() @ whitener).conj() @ whitener.T * scale)
        # BLAS sees the transpose: a lower triangle, of which it reads only that half.
        triangular = linalg.get_blas_funcs("trmv", (whitener,))
        halfway = triangular(whitener.T, scaled[0].conj(), lower=True).conj()
        return self._as_signals(triangular(whitener.T, halfway, lower=True, trans=1)[None] * scale)

    def balanced(self) -> Operator:
        return self._balanced or self

    def with_columns(self, kept: Array) -> Operator:
        return MatrixOperator(self.matrix.take(kept, axis=1), complex_signal=self.complex_signal)

    def spectrum(self) -> tuple[Array, Array] | None:
        return self._spectrum if self.columns <= 2000 else None

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        # Half-filled random rows always tie the columns; look closer only at real structure.
        if self.coupling is Coupling.FULL and (
            self._sample.all() or (self.rows > 4096 and self._sample_ties)
        ):
            return True
        return ties_all_columns(self._links[inliers], self.complex_signal)

    def dense(self) -> Array:
        return self._block(slice(None))

    def held_bytes(self) -> int:
        single = number_type(self.complex_field, single=True).itemsize
        return self.matrix.nbytes + single * (3 * self.matrix.size // 2 + 6 * self.columns**2)

    @property
    def work(self) -> float:
        return self.matrix.size * (4 if self.complex_field else 1)

    def _row_fingerprints(self) -> Iterator[Array]:
        first = self.matrix[:, 0].astype(number_type(self.complex_rows))
        yield first if self.row_weights is None else first * self.row_weights
        yield from super()._row_fingerprints()

    def _row_pieces(self, matrix: Array, batch: int) -> list[slice]:
        if matrix is self.matrix and matrix.dtype != number_type(self.complex_field):
            return self._blocks()  # each piece is converted on the fly, so keep them small
        return pieces(self.rows, self.work / self.rows * (0.5 + batch / 16) / 2, most=8)

    def _blocks(self, least_rows: int = 1) -> list[slice]:
        step = max(_BLOCK_ENTRIES // self.columns, least_rows)
        return [slice(start, start + step) for start in range(0, self.rows, step)]

    def _block(self, rows: slice) -> Array:
        block = self.matrix[rows].astype(number_type(self.complex_rows), copy=False)
        return block if self.row_weights is None else block * self.row_weights[rows, None]

    @cached_property
    def _sample_ties(self) -> bool:
        return ties_all_columns(sparse.csr_array(self._sample != 0), self.complex_signal)

    @cached_property
    def _links(self) -> sparse.csr_array:
        """The entries that matter to their rows, in columns of equal size."""
        blocks = [np.abs(self._block(rows)).max(axis=0) for rows in self._blocks()]
        largest = np.maximum(np.max(blocks, axis=0), TINY)
        sizes = (np.abs(self._block(rows)) / largest for rows in self._blocks())
        links = [block > _FAINTEST_LINK * block.max(axis=1, keepdims=True) for block in sizes]
        return sparse.csr_array(np.concatenate(links))

    @cached_property
    def _factors(self) -> _Factors:
        largest = np.abs(self._sample.astype(number_type(self.complex_rows))).max(axis=0)
        usable = np.isfinite(largest) & (largest > 0)
        scale = 1 / np.where(usable, largest, largest[usable].max() if usable.any() else 1.0)
        if not 1e-120 < scale.min() <= scale.max() < 1e120:
            raise InputError(
                "operator.matrix",
                "The matrix has a column whose values lie beyond 1e120 or below 1e-120.",
                "Express it in other units.",
            )
        single = np.empty(self.matrix.shape, number_type(self.complex_field, single=True))

        def convert(rows: slice) -> Array:
            with np.errstate(all="ignore"):
                np.multiply(self._block(rows), scale, out=single[rows], casting="same_kind")
                return np.sqrt(inner(single[rows], single[rows]))

        row_norms = np.concatenate(spread(convert, self._blocks())).astype(np.float64)
        for row in np.flatnonzero(~np.isfinite(row_norms)):
            if not (finite := np.isfinite(self.matrix[row])).all():
                raise factoring.not_finite(int(row), int(finite.argmin()))
        whitener = self._whitener(single, scale)
        return _Factors(scale, row_norms, whitener, single if is_single(whitener) else None)

    @cached_property
    def _rounded(self) -> RoundedMatrix | None:
        single = self._factors.single
        # A matrix that came in single precision has no room for another copy.
        if single is None or not _WORTH_ROUNDING <= single.nbytes < self.matrix.nbytes:
            return None
        rounded = RoundedMatrix(single)
        is_close = norm(rounded.errors()) < _ROUNDING_ERROR * norm(self._factors.row_norms)
        return rounded if is_close else None

    def _whitener(self, single: Array, scale: Array) -> Array:
        cache = self.cache if self.work * self.columns > _WORTH_CACHING else None
        whitener = cache.load(self._factor_name) if cache else None
        if whitener is None:
            with np.errstate(all="ignore"):
                product = factoring.gram(single)
            whitener = factoring.quick_whitener(product if self.complex_signal else product.real)
            if whitener is None:
                whitener = factoring.careful_whitener(self._scaled_blocks(scale), self.columns)
                whitener = whitener.astype(number_type(self.complex_signal))
            if cache:
                cache.save(self._factor_name, whitener)
        return np.ascontiguousarray(whitener)

    @cached_property
    def _factor_name(self) -> str:
        weights = b"" if self.row_weights is None else self.row_weights.tobytes()
        return hashlib.sha256(weights + bytes([self.complex_signal])).hexdigest()[:16]

    def _scaled_blocks(self, scale: Array) -> Iterator[Array]:
        for rows in self._blocks(least_rows=2 * self.columns):
            block = self._block(rows) * scale
            split = self.complex_rows and not self.complex_signal
            yield np.vstack([block.real, block.imag]) if split else block

    def _is_even(self, lengths: Array) -> bool:
        """Whether the rows differ in length by little more than random rows do."""
        logs = np.log(lengths[lengths > 0])
        logs -= logs.sum() / len(logs)
        chance, deviation = 1.2 / self.columns**0.5, norm(logs) / len(logs) ** 0.5
        return bool(deviation < 0.15 + chance and logs.max() < 1.5 + chance)

    def _root_leverages(self) -> Array:
        whitener = self._factors.whitener * self._factors.column_scale[:, None]
        return np.concatenate(
            spread(
                lambda rows: np.linalg.norm(self._block(rows) @ whitener, axis=1), self._blocks()
            )
        )

    @cached_property
    def _balanced(self) -> "MatrixOperator | None":
        # Correlated columns make row norms differ where leverages do not: both must be uneven.
        lengths = self._factors.row_norms
        if not np.isfinite(lengths).all():
            return None
        if self._is_even(lengths) or self._is_even(self._root_leverages()):
            return None
        weights = np.ones(self.rows)
        for _ in range(_BALANCING_ROUNDS):
            weights = weights / np.where(lengths > 0, lengths, lengths.max())
            weights /= np.exp(np.log(weights).mean())
            balanced = MatrixOperator(
                self.matrix,
                shape=self.signal_shape,
                complex_signal=self.complex_signal,
                cache=self.cache,
                row_weights=weights,
            )
            if self._is_even(lengths := balanced._root_leverages()):
                break
        return balanced

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        whitener = self._factors.whitener * self._factors.column_scale[:, None]
        inverses, vectors = np.linalg.eigh(whitener @ whitener.conj().T)
        return 1 / np.maximum(inverses, 1e-14 * inverses[-1]), vectors


def signal_shape_of(matrix: tuple[int, ...], shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """Check the shape of a matrix, and give that of its signal."""
    if len(matrix) != 2 or 0 in matrix:
        raise InputError(
            "operator.matrix",
            f"The matrix has the shape {matrix}, not two dimensions.",
            "Send one row for each measurement and one column for each unknown.",
        )
    if shape is not None and np.prod(shape, dtype=object) != matrix[1]:
        raise InputError(
            "operator.shape",
            f"The shape {shape} does not have one entry for each of the {matrix[1]} columns.",
            "Correct the shape, or leave it out to get a vector.",
        )
    return shape or matrix[1:]
