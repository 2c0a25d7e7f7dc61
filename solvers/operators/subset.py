"""An operator on some of its unknowns, the others being zero."""

from functools import cached_property

import numpy as np

from solvers.operators.base import Coupling, Operator
from solvers.runtime.arrays import Array, inner

_PROBING_STEPS, _LEAST_HOLD = 40, 0.02


def restricted(operator: Operator, kept: Array) -> Operator:
    """The operator whose unknowns are the entries `kept` of this one's flat signal."""
    return operator.with_columns(kept) or ColumnSubset(operator, kept)


class ColumnSubset(Operator):
    """b = |A E x|, where E puts x among zeros. For operators that have no columns to drop."""

    def __init__(self, whole: Operator, kept: Array) -> None:
        super().__init__(
            kept.shape,
            whole.measurement_shape,
            complex_rows=whole.complex_rows,
            complex_signal=whole.complex_signal,
        )
        self.whole, self.kept = whole, kept

    def forward(self, signals: Array, single: bool = False) -> Array:
        return self.whole.forward(self._placed(signals), single)

    def adjoint(self, fields: Array) -> Array:
        return self._picked(self.whole.adjoint(fields))

    def solve_gram(self, signals: Array) -> Array:
        if self.whole.has_orthogonal_columns:
            return self._picked(self.whole.solve_gram(self._placed(signals)))
        return super().solve_gram(signals)

    def precondition(self, signals: Array) -> Array:
        return self._picked(self.whole.precondition(self._placed(signals)))

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        is_pinned = self.whole.is_pinned_by(inliers, self._placed(signal[None])[0])
        return is_pinned and (not self.whole.has_orthogonal_columns or self._is_spanned_by(inliers))

    def held_bytes(self) -> int:
        return self.whole.held_bytes() + 32 * self.whole.columns

    @cached_property
    def coupling(self) -> Coupling:
        return self.whole.coupling

    @property
    def work(self) -> float:
        return self.whole.work

    @property
    def frames(self) -> int:
        return self.whole.frames

    @cached_property
    def distinct_share(self) -> float:
        """Rows that differ only outside a support repeat, as Hadamard's do on an aligned box."""
        return self._counted_distinct_share()

    def _is_spanned_by(self, inliers: Array) -> bool:
        """Whether no signal hides among the outliers.

        On a compact support, many rows of a fast transform depend on a few others. A wrong signal
        can then fit far more rows than it has unknowns. This is a power iteration towards the
        signal that has the largest share of its field outside the inliers.
        """
        signal = self.solve_gram(self._probes(1))
        first = None
        for _ in range(_PROBING_STEPS):
            fields = self.forward(signal)
            energy, hidden = inner(fields, fields)[0], fields * ~inliers
            first = first or energy
            if energy <= 1e-3 * first / self.columns:
                return True
            signal = self.least_squares(hidden)
        return bool(inner(hidden, hidden)[0] < (1 - _LEAST_HOLD) * energy)

    def _placed(self, signals: Array) -> Array:
        placed = np.zeros((len(signals), self.whole.columns), signals.dtype)
        placed[:, self.kept] = signals
        return placed

    def _picked(self, signals: Array) -> Array:
        return signals.take(self.kept, axis=1)
