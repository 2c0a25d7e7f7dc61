"""ADMM on the standard-form linear program of Wang and Shroff."""

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.inner.base import RETUNING, InnerSolver
from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Monitor

_ITERATIONS_PER_STEP = 20
_FASTEST_SHRINK = 0.3


class AdmmLp(InnerSolver):
    """Minimises <w, t> subject to A x - t + s = p, A x + t - u = p and u, s >= 0.

    In sums and differences of the two constraints, the system I + B^T B splits into scalars and
    I + A^T A. The signal is taken in coordinates where A^T A = m I, so that this one d x d system
    is solved by the operator's own factor, and the iteration is blind to the conditioning of A.
    """

    def __init__(
        self, data: Measurements, weights: Array, predicted: Array, tolerance: float | None
    ) -> None:
        super().__init__(data, weights, predicted, tolerance)
        self.duals = np.zeros((len(data), 4, predicted.shape[1]))  # over rho
        self.overshoot = np.zeros_like(predicted)  # t less the absolute residual
        self.threshold = np.full(len(data), 1e-30)  # 1 / rho

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        return 20 * 8 * operator.rows

    def solve(
        self, estimate: Array, predicted: Array, residual: Array, monitor: Monitor
    ) -> tuple[Array, Array, int]:
        operator = self.data.operator
        anchor, target = predicted, phase(predicted) * self.amplitudes
        cost = self._retuned_cost(residual)
        upper, lower, dual_u, dual_s = self.duals.transpose(1, 0, 2)
        # Slacks are rebuilt for the new signs, so that a flip does not look like infeasibility.
        gap = predicted - target
        t = np.abs(gap) + self.overshoot
        kept_u, kept_s = np.maximum(t + gap, 0), np.maximum(t - gap, 0)
        for count in self._iterations(_ITERATIONS_PER_STEP, monitor):
            if count in RETUNING:
                cost = self._retuned_cost(self._retuned_residual(anchor, predicted))
            right_u = kept_u - dual_u - (target - lower)
            right_s = kept_s - dual_s + (target - upper)
            total, difference = right_s + right_u, right_s - right_u
            wanted = 2 * target - upper - lower - difference / 2
            pull = operator.rows / (1 + operator.rows)
            estimate = estimate + pull * operator.least_squares(wanted - predicted)
            before, predicted = predicted, operator.forward(estimate)
            t = (t + upper - lower - cost + total / 2) / 2
            u, s = (right_u + predicted + t) / 2, (right_s - predicted + t) / 2
            kept_u, kept_s = np.maximum(u + dual_u, 0), np.maximum(s + dual_s, 0)
            violations = [
                predicted - t + s - target,
                predicted + t - u - target,
                u - kept_u,
                s - kept_s,
            ]
            self.duals += np.stack(violations, axis=1)
            if self.tolerance is not None:
                change = np.abs(predicted - before) + np.abs(violations).max(axis=0)
                if self._is_solved(change, predicted):
                    break
        self.overshoot = t - np.abs(predicted - target)
        return estimate, predicted, count

    def _retuned_cost(self, residual: Array) -> Array:
        """The weights over rho, once rho is set from the residual."""
        earlier = self.threshold
        self.threshold = np.maximum(4 * residual, _FASTEST_SHRINK * earlier)
        self.duals *= (self.threshold / earlier)[:, None, None]
        return self.weights * self.threshold[:, None]
