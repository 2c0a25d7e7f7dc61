"""What is known of a signal before it is measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.operators.base import Operator
from solvers.operators.subset import restricted
from solvers.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Prior:
    """The solvers see only the unknowns inside the support, so every method honours it."""

    #: Where the signal may differ from zero: booleans of its shape.
    support: Array | None = None
    nonnegative: bool = False

    @cached_property
    def _kept(self) -> Array | None:
        support = self.support
        return None if support is None or support.all() else np.flatnonzero(support)

    @property
    def is_informative(self) -> bool:
        return self.nonnegative or self._kept is not None

    def restrict(self, operator: Operator) -> Operator:
        return operator if self._kept is None else restricted(operator, self._kept)

    def picked(self, signals: Array) -> Array:
        """The unknowns of whole flat signals."""
        return signals if self._kept is None else signals.take(self._kept, axis=1)

    def placed(self, unknowns: Array) -> Array:
        """The reverse."""
        if self.support is None or self._kept is None:
            return unknowns
        signals = np.zeros((len(unknowns), self.support.size), unknowns.dtype)
        signals[:, self._kept] = unknowns
        return signals

    def imposed(self, unknowns: Array) -> Array:
        """The nearest that are allowed, up to the sign that amplitudes cannot see."""
        if not self.nonnegative:
            return unknowns
        leaning = np.vecdot(unknowns, np.abs(unknowns))[:, None]
        return np.maximum(np.where(leaning < 0, -unknowns, unknowns), 0)


NO_PRIOR = Prior()
