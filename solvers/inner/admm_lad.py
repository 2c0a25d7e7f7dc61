"""ADMM for least absolute deviations, warm-started."""

import numpy as np

from solvers import kernels
from solvers.inner.base import RETUNING, InnerSolver
from solvers.measurements import Measurements
from solvers.runtime.arrays import Array, is_single
from solvers.runtime.monitor import Monitor

# 1 / rho in median residuals, and how fast it may shrink. Where measurements are local, parts of
# the signal lag behind the median, and would freeze under a threshold that followed it closely.
_MIXING_SCHEDULE, _LOCAL_SCHEDULE = (2.0, 0.7), (4.0, 0.96)


class AdmmLad(InnerSolver):
    """One ADMM iteration for each refresh of the phases, with the dual carried over."""

    takes_complex = True
    takes_single_precision = True

    def __init__(
        self, data: Measurements, weights: Array, predicted: Array, tolerance: float | None
    ) -> None:
        super().__init__(data, weights, predicted, tolerance)
        self.dual = np.zeros_like(predicted)
        self.threshold = np.full(len(data), 1e-30)  # 1 / rho
        self.schedule = _MIXING_SCHEDULE if data.operator.mixing else _LOCAL_SCHEDULE

    def solve(
        self, estimate: Array, predicted: Array, residual: Array, monitor: Monitor
    ) -> tuple[Array, Array, int]:
        operator, anchor = self.data.operator, predicted
        for count in self._iterations(1, monitor):
            earlier_dual = None if self.tolerance is None else self.dual.copy()
            if count in RETUNING:
                residual = self._retuned_residual(anchor, predicted)
            retunes = count == 1 or count in RETUNING
            correction = self.correction(predicted, anchor, residual if retunes else None)
            estimate = estimate + operator.least_squares(correction)
            del correction
            earlier, predicted = predicted, operator.forward(estimate, is_single(predicted))
            if earlier_dual is not None:
                change = np.abs(predicted - earlier) + np.abs(self.dual - earlier_dual)
                if self._is_solved(change, predicted):
                    break
        return estimate, predicted, count

    def correction(self, predicted: Array, anchor: Array, residual: Array | None) -> Array:
        """Update the dual, and give the next least-squares target less `predicted`."""
        data, earlier = self.data, self.threshold
        if residual is not None:
            factor, shrink = self.schedule
            self.threshold = np.maximum(factor * residual, shrink * earlier)
        settings = data.layout.per_frame(
            self.threshold, self.threshold / earlier, dtype=predicted.real.dtype
        )
        correction = np.empty_like(predicted)
        arrays = [predicted, anchor, self.amplitudes, self.weights, self.dual, correction]
        data.layout.run(kernels.admm.admm_step, [*arrays, settings])
        return correction
