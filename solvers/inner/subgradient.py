"""The restarted subgradient method of Yang and Lin."""

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.inner.base import InnerSolver
from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, norm, phase
from solvers.runtime.monitor import Monitor

_QUICK_EPOCH, _THOROUGH_EPOCH = 8, 1000
_EPOCHS_PER_STEP = 3


class Subgradient(InnerSolver):
    """Constant steps for an epoch, then a restart from their average with half the step.

    Subgradients are taken in the metric of A^H A, which makes them blind to its conditioning.
    """

    takes_complex = True

    def __init__(
        self, data: Measurements, weights: Array, predicted: Array, tolerance: float | None
    ) -> None:
        super().__init__(data, weights, predicted, tolerance)
        self.movement = np.full(len(data), np.inf)

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        return 5 * 16 * operator.rows

    def solve(
        self, estimate: Array, predicted: Array, residual: Array, monitor: Monitor
    ) -> tuple[Array, Array, int]:
        operator, start = self.data.operator, predicted
        target = phase(predicted) * self.amplitudes
        epoch = _QUICK_EPOCH if self.tolerance is None else _THOROUGH_EPOCH
        # Under noise the residual stays put, so the last move must bound the step as well.
        step = np.minimum(3 * residual, 8 * self.movement)[:, None]
        total = np.zeros_like(estimate)
        for count in self._iterations(epoch * _EPOCHS_PER_STEP, monitor):
            direction = self.weights * np.sign(target - predicted)
            estimate = estimate + step * operator.least_squares(direction)
            total += estimate
            restarting = count % epoch == 0
            if restarting:
                estimate, total, step = total / epoch, np.zeros_like(total), step / 2
            predicted = operator.forward(estimate)
            if restarting and self._is_solved(step * direction, predicted):
                break
        self.movement = norm(predicted - start) / np.sqrt(operator.rows)
        return estimate, predicted, count
