"""Top eigenvectors of weighted covariances, for a whole batch at once."""

from collections.abc import Callable

import numpy as np

from solvers.operators.base import Operator
from solvers.runtime.arrays import TINY, Array, gaussian, inner, norm, number_type
from solvers.runtime.monitor import Monitor

_BASIS_BYTES = 1 << 26
_FEWEST_STORED = 16


def top_eigenvector(
    operator: Operator,
    weights: Array,
    gain: float | None,
    random: np.random.Generator,
    accuracy: float,
    monitor: Monitor,
) -> Array:
    """Maximise x^H A^H W A x over x^H A^H A x, or over x^H x given A^H A's typical `gain`.

    It stops when the residual is `accuracy` times the gap to the next eigenvalue.
    """
    whiten, unit = gain is None, (gain or 1) ** -0.5  # keeps the fields within single precision

    def weighted(signals: Array) -> Array:
        fields = operator.forward(signals if whiten else signals * unit, single=True)
        fields *= weights
        return operator.adjoint(fields) if whiten else operator.adjoint(fields) * unit

    # Images and profiles often have a large mean, and for other signals this is as good as any.
    seed = gaussian(random, (1, operator.columns), operator.complex_signal) + 1
    start = np.repeat(seed, len(weights), axis=0)
    solve = operator.solve_gram if whiten else np.asarray
    if whiten:
        start = weighted(solve(start))
    steps = int(np.clip(_BASIS_BYTES // start.nbytes, _FEWEST_STORED, 32 if accuracy > 0.1 else 64))
    for _ in range(2 if accuracy > 0.1 else 4):
        vector, found = _lanczos(weighted, solve, start, min(steps, operator.columns), accuracy)
        if found or monitor.exhausted:
            break
        start = operator.adjoint(operator.forward(vector, single=True)) if whiten else vector
    return vector * unit


def _lanczos(
    apply: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    start: Array,
    steps: int,
    accuracy: float,
) -> tuple[Array, bool]:
    """Lanczos in the metric that `solve` inverts. `image` is the metric times `vector`."""
    batch = len(start)
    tridiagonal = np.zeros((batch, steps + 1, steps + 1))
    basis, sizes = [], []
    compact = number_type(start.dtype.kind == "c", single=start.nbytes > 1 << 20)
    earlier, image, vector = np.zeros_like(start), start, solve(start)
    length = np.sqrt(np.maximum(inner(vector, image), TINY))[:, None]
    for count in range(1, steps + 1):
        vector, image = vector / length, image / length
        sizes.append(np.maximum(norm(vector), TINY)[:, None])
        basis.append((vector / sizes[-1]).astype(compact, copy=False))
        following = apply(vector)
        diagonal = tridiagonal[:, count - 1, count - 1] = inner(vector, following)
        following -= diagonal[:, None] * image + length * earlier
        earlier, image, vector = image, following, solve(following)
        length = np.sqrt(np.maximum(inner(vector, image), 0))[:, None]
        # An exhausted Krylov space leaves only rounding, which must not be scaled up.
        spent = length <= 1e-5 * np.abs(tridiagonal).max(axis=(1, 2))[:, None]
        tridiagonal[:, count, count - 1] = np.where(spent, 0, length)[:, 0]
        vector, image, length = vector * ~spent, image * ~spent, np.where(spent, 1.0, length)
        if count == steps or (count >= 6 and count % 2 == 0):
            values, vectors = np.linalg.eigh(np.nan_to_num(tridiagonal[:, :count, :count]))
            residual = tridiagonal[:, count, count - 1] * np.abs(vectors[:, -1, -1])
            gap = values[:, -1] - values[:, max(count - 2, 0)]
            # A few stragglers in a batch are cheaper to restart than to wait for.
            found = steps == start.shape[1] == count or np.mean(residual <= accuracy * gap) >= 0.9
            if found:
                break
    top = np.zeros_like(start)
    for index, (member, size) in enumerate(zip(basis, sizes, strict=True)):
        top += vectors[:, index, -1:] * size * member
    return top, bool(found)
