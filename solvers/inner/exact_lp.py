"""The exact solution of each step, by HiGHS."""

import numpy as np

from solvers.fitting.highs import highs_bytes, multipliers
from solvers.fitting.measurements import Measurements
from solvers.inner.base import InnerSolver
from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Monitor

# Only the sign of a residual this far beyond the typical one matters, and HiGHS dislikes its size.
_LARGEST_COST = 1e7


class ExactLp(InnerSolver):
    """Solves the dual, max <r, u> subject to Q^T u = 0 and |u| <= w, which has only d rows.

    Q is an orthonormal basis of the columns of A, and r the residual in units of its typical
    size, so that HiGHS's absolute tolerances shrink along with the error.
    """

    is_exact = True

    def __init__(
        self, data: Measurements, weights: Array, predicted: Array, tolerance: float | None
    ) -> None:
        super().__init__(data, weights, predicted, tolerance)
        # In a tuple, because it is shared: Batched would take a bare array for one row a problem.
        self._shared = (np.linalg.qr(data.operator.dense())[0] * np.sqrt(data.operator.rows),)

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        return highs_bytes(operator)

    def solve(
        self, estimate: Array, predicted: Array, residual: Array, monitor: Monitor
    ) -> tuple[Array, Array, int]:
        operator, (basis,) = self.data.operator, self._shared
        gaps = phase(predicted) * self.amplitudes - predicted
        changes, most = np.zeros_like(predicted), 0
        for row, (gap, weights) in enumerate(zip(gaps, self.weights, strict=True)):
            used = weights > 0
            if not used.any() or monitor.seconds_left <= 0:
                continue
            unit = max(residual[row], 1e-5 * np.median(np.abs(predicted[row])), 1e-16)
            found, iterations = multipliers(
                np.clip(-gap[used] / unit, -_LARGEST_COST, _LARGEST_COST),
                basis[used].T,
                np.zeros(operator.columns),
                np.outer(weights[used], [-1.0, 1.0]),
                monitor.seconds_left,
            )
            most = max(most, iterations)
            if found is not None:
                changes[row] = basis @ found * -unit
        for _ in range(2):  # the factor may be in single precision, so refine once
            correction = operator.least_squares(changes)
            estimate, changes = estimate + correction, changes - operator.forward(correction)
        return estimate, operator.forward(estimate), most
