"""ADMM for least absolute deviations, warm-started."""

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.inner.base import RETUNING, InnerSolver
from solvers.runtime.arithmetic import NUDGE, ONE, magnitude
from solvers.runtime.arrays import Array, is_single
from solvers.runtime.compiled import kernel
from solvers.runtime.monitor import Monitor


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
            factor, shrink = data.tuning.admm_schedule
            self.threshold = np.maximum(factor * residual, shrink * earlier)
        settings = data.layout.per_frame(
            self.threshold, self.threshold / earlier, dtype=predicted.real.dtype
        )
        correction = np.empty_like(predicted)
        arrays = [predicted, anchor, self.amplitudes, self.weights, self.dual, correction]
        data.layout.run(admm_step, [*arrays, settings])
        return correction


@kernel
def admm_step(
    predicted: Array,
    anchor: Array,
    amplitudes: Array,
    weights: Array,
    dual: Array,
    correction: Array,
    settings: Array,
) -> None:
    """The paper's y and phi updates in one pass, towards phase(anchor) * amplitudes.

    With u = phi / rho, the soft threshold leaves u' = clip(Ax + u - target), and the next
    least-squares target y - u' is Ax + (u - 2 u'). So y itself is never stored.
    `settings` holds 1 / rho, and its ratio to the previous value.
    """
    for row in range(predicted.shape[0]):
        threshold, rescale = settings[row, 0], settings[row, 1]
        for i in range(predicted.shape[1]):
            direction = anchor[row, i] + NUDGE
            target = direction * (amplitudes[row, i] / magnitude(direction))
            old = dual[row, i] * rescale
            excess = predicted[row, i] + old - target
            limit = threshold * weights[row, i]
            new = excess * min(ONE, limit / (magnitude(excess) + np.float32(1e-30)))
            dual[row, i] = new
            correction[row, i] = old - new - new
