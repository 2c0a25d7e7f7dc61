"""Robust alternating minimization (Kim and Lee)."""

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.fitting.stage import Patience, Stage
from solvers.inner import INNER_SOLVERS
from solvers.options import Options
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Monitor

_SETTLED_RESIDUAL = 1e-3
_FEWEST_ITERATIONS = 2


class RobustAm(Stage):
    """x_{k+1} = argmin_x sum_i w_i |(A x)_i - phase(A x_k)_i b_i|, until x stops moving."""

    name = "robust-am"

    def __init__(
        self,
        data: Measurements,
        estimate: Array,
        weights: Array,
        options: Options,
        single: bool = False,
    ) -> None:
        super().__init__(data, estimate, single)
        solver = INNER_SOLVERS[options.inner_solver]
        self.inner = solver(data, weights, self.predicted, options.inner_tolerance)
        self.residual = self.inner.typical_residual(self.predicted)
        self.tolerance = options.tolerance

    def advance(self, monitor: Monitor) -> Array:
        estimate, self.predicted, self.inner_iterations = self.inner.solve(
            self.estimate, self.predicted, self.residual, monitor
        )
        self.residual = self.inner.typical_residual(self.predicted)
        earlier_step = self.step.copy()
        self.move_to(estimate)
        # An inexact step can be short by chance, so it takes two in a row.
        self.converged = np.maximum(self.distance_left, earlier_step) < self.tolerance
        return self.converged


class RobustAmUntilSettled(RobustAm):
    """Stops once inliers stand clear of outliers, or nothing improves: a final fit follows."""

    def __init__(
        self, data: Measurements, estimate: Array, weights: Array, options: Options, patience: int
    ) -> None:
        solver = INNER_SOLVERS[options.inner_solver]
        single = solver.takes_single_precision and options.inner_tolerance is None
        super().__init__(data, estimate, weights, options, single)
        self.patience = Patience(len(data), patience if single else max(patience // 4, 2), 0.01)

    def advance(self, monitor: Monitor) -> Array:
        converged = super().advance(monitor)
        settled = (self.residual < _SETTLED_RESIDUAL) & (self.iteration >= _FEWEST_ITERATIONS)
        settled &= self.step < self.data.tuning.settled_step
        return converged | settled | self.patience.has_run_out(self.residual)
