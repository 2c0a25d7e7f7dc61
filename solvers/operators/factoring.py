"""Triangular factors of A^H A for a dense matrix."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from solvers.errors import InputError
from solvers.runtime.arrays import Array, as_reals
from solvers.runtime.threads import pieces, spread

# Single precision serves while the mean variance inflation of the columns stays below this.
_SINGLE_PRECISION_INFLATION = 50
_RANK_TOLERANCE = 1e-13
_WIDEST_FOR_LAPACK = 2000
_ROWS_AT_ONCE = 1024
_WIDEST_BY_ROWS = 1500  # wider products are shared out by tiles, which needs no partial sums


def gram(matrix: Array) -> Array:
    """A^H A, right at least in its upper triangle."""
    (rows, columns), is_complex = matrix.shape, matrix.dtype.kind == "c"
    if rows >= 4 * columns and columns <= _WIDEST_BY_ROWS:
        work = (3 if is_complex else 1) * columns**2 / 64
        bands = pieces(rows, work, most=2 if rows < 16 * columns else 8)
        partial = _complex_gram if is_complex else lambda band: band.T @ band
        total, *others = spread(partial, [matrix[band] for band in bands])
        return sum(others, total)
    if is_complex:  # as a real product, BLAS uses its symmetry and needs no copy
        parts = gram(as_reals(matrix))
        product = (parts[::2, ::2] + parts[1::2, 1::2]).astype(matrix.dtype)
        product.imag = np.triu(parts[::2, 1::2] - parts[1::2, ::2], 1)
        return product
    bands = pieces(columns, rows * columns / 256, most=max(min(columns // 240, 8), 1))
    product = np.zeros((columns, columns), matrix.dtype)

    def fill(tile: tuple[slice, slice]) -> None:
        product[tile] = matrix[:, tile[0]].T @ matrix[:, tile[1]]

    tiles = [(left, right) for i, left in enumerate(bands) for right in bands[i + 1 :]]
    spread(fill, tiles + [(band, band) for band in bands])
    return product


def _complex_gram(matrix: Array) -> Array:
    """In three quarters of the usual work: for A = X + iY and C = X^T Y, the real part is
    (X + Y)^T (X + Y) - C - C^T, and the imaginary part C - C^T."""
    cross, square = np.zeros((2, matrix.shape[1], matrix.shape[1]), matrix.real.dtype)
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        block = matrix[first : first + _ROWS_AT_ONCE]
        real, imag = block.real.copy(), block.imag.copy()
        cross += real.T @ imag
        real += imag
        square += real.T @ real
    product = (square - cross - cross.T).astype(matrix.dtype)
    product.imag = cross - cross.T
    return product


def quick_whitener(product: Array) -> Array | None:
    """R^-1 with R^H R = `product`, or None where single precision cannot be trusted with it."""
    diagonal = product.diagonal().real.copy()
    if not (np.isfinite(diagonal).all() and diagonal.min() > 1e-20):
        return None
    try:
        whitener = _inverse_cholesky(product)
    except np.linalg.LinAlgError:
        return None
    inflation = np.dot(diagonal, np.vecdot(whitener, whitener).real) / len(diagonal)
    return whitener if inflation < _SINGLE_PRECISION_INFLATION else None


def _inverse_cholesky(product: Array) -> Array:
    """By halves: SciPy's LAPACK calls hold the GIL, and a long one would cost the job its lease."""
    if len(product) <= _WIDEST_FOR_LAPACK:
        cholesky, invert = linalg.get_lapack_funcs(("potrf", "trtri"), (product,))
        # LAPACK sees the transpose, so its lower factor, read by rows, is R.
        factor, failed = cholesky(product.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError
        return invert(factor, lower=True, overwrite_c=True)[0].T
    top, bottom = slice(len(product) // 2), slice(len(product) // 2, None)
    whitener = np.zeros(product.shape, product.dtype)
    whitener[top, top] = first = _inverse_cholesky(product[top, top])
    corner = _multiplied(first.conj().T, product[top, bottom])
    whitener[bottom, bottom] = second = _inverse_cholesky(product[bottom, bottom] - gram(corner))
    whitener[top, bottom] = -_multiplied(first, _multiplied(corner, second))
    return whitener


def _multiplied(left: Array, right: Array) -> Array:
    return np.vstack(spread(lambda rows: left[rows] @ right, pieces(len(left), right.size, most=8)))


def careful_whitener(blocks: Iterable[Array], columns: int) -> Array:
    """R^-1 from a QR factorization of the stacked blocks, which does not square the condition."""
    factor = np.zeros((columns, columns))
    for block in blocks:
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    lengths = np.linalg.norm(factor, axis=0)
    if not lengths.all():
        raise rank_deficient(f"column {np.flatnonzero(lengths == 0)[0]} is all zeros")
    factor /= lengths
    if np.abs(factor.diagonal()).min() > _RANK_TOLERANCE:
        whitener = np.triu(np.linalg.inv(factor))
        if np.linalg.norm(whitener) < 1 / _RANK_TOLERANCE:
            return whitener / lengths[:, None]
    rank = min(int((np.linalg.svdvals(factor) > 10 * _RANK_TOLERANCE).sum()), columns - 1)
    raise rank_deficient(f"its {columns} columns have rank {rank}")


def rank_deficient(detail: str) -> InputError:
    return InputError(
        "operator.matrix",
        f"The matrix is rank-deficient: {detail}, so no data can determine the signal.",
        "Remove the columns that are empty or depend on others, or add measurements.",
    )


def not_finite(row: int, column: int) -> InputError:
    return InputError(
        "operator.matrix",
        f"The matrix holds a value that is not finite (NaN, null or infinity) at row {row}, "
        f"column {column}.",
        "Correct it, or remove that row and its amplitude.",
    )
