"""RobustPhaseMax (Hand and Voroninski)."""

import numpy as np

from solvers.baselines.base import Baseline
from solvers.fitting.highs import highs_bytes, multipliers
from solvers.operators.base import Operator
from solvers.runtime.arrays import TINY, Array
from solvers.runtime.monitor import Monitor


class RobustPhaseMax(Baseline):
    """Maximise <x0, x> - lam * sum(e) subject to |A x| <= b + e and e >= 0, lam = c |x0| / m.

    HiGHS solves the dual: minimise <b, p + q> subject to A^T (p - q) = x0 and 0 <= p, q <= lam.
    A negative b_i adds only a constant to the primal objective, so it is taken as zero.
    """

    name = "robust-phasemax"
    takes_complex = False
    penalty = 2.5  # c. The published bound has 7, which recovers from far fewer outliers.

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        return 2 * highs_bytes(operator)

    def advance(self, monitor: Monitor) -> Array:
        matrix = self.data.operator.dense()
        size = np.sqrt(np.mean(matrix**2))  # the constant is for entries of unit variance
        estimate, solved = self.estimate.copy(), np.zeros(len(self.data), bool)
        for row, (anchor, measured) in enumerate(zip(self.estimate, self.measured, strict=True)):
            if not measured.any() or monitor.seconds_left <= 0:
                continue
            rows = matrix[measured].T / size
            found, self.inner_iterations = multipliers(
                np.tile(np.clip(self.data.amplitudes[row, measured], 0, 1e7), 2),
                np.hstack([rows, -rows]),
                anchor / max(np.linalg.norm(anchor), TINY) * measured.sum() / self.penalty,
                np.array([0.0, 1.0]),
                monitor.seconds_left,
            )
            if found is not None:
                estimate[row], solved[row] = found / size, True
        self.step_to(estimate)
        self.converged = solved
        return np.ones(len(solved), bool)
