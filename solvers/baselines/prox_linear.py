"""The prox-linear method (Duchi and Ruan), with POGS for its subproblems."""

import numpy as np
from scipy import linalg

from solvers.baselines.base import Baseline, gram_eigenvalues
from solvers.fitting.measurements import Measurements
from solvers.operators.base import Operator
from solvers.operators.factoring import gram
from solvers.options import Options
from solvers.runtime.arrays import TINY, Array
from solvers.runtime.monitor import Monitor
from solvers.runtime.threads import pieces, spread

_MOST_POGS_ITERATIONS = 500
_OVER_RELAXATION = 1.7


class ProxLinear(Baseline):
    """dx = argmin | |Ax|^2 + 2 Re(conj(Ax) A dx) - b^2 |_1 / m + L |dx|^2 / 2, L = 2|A|^2 / m."""

    name = "prox-linear"
    accuracy = 0.1  # of each subproblem, relative to its own step

    def __init__(self, data: Measurements, estimate: Array, options: Options) -> None:
        super().__init__(data, estimate, options)
        self.operator_norm = np.sqrt(gram_eigenvalues(data.operator)[1])
        matrix = data.operator.dense()
        self._shared = (matrix, np.empty(matrix.shape, self.predicted.dtype))
        self.subgradients = np.zeros(data.amplitudes.shape)

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        width = operator.columns * (2 if operator.complex_field else 1)
        return 8 * width * (4 * operator.rows + 3 * width)

    def advance(self, monitor: Monitor) -> Array:
        estimate, self.inner_iterations = self.estimate.copy(), 0
        for row in range(len(estimate)):
            if monitor.seconds_left > 0:
                estimate[row] += self._change(row, monitor)
        return self.step_to(estimate)

    def _change(self, row: int, monitor: Monitor) -> Array:
        fields, measured = self.predicted[row], self.measured[row]
        amplitudes, complex_signal = self.data.amplitudes[row], self.data.operator.complex_signal
        gaps = (amplitudes * np.abs(amplitudes) - np.abs(fields) ** 2) * measured
        # In units where the subproblem is |J v - gaps|_1 + |v|^2, with v = |A| dx.
        matrix, scaled = self._shared
        np.multiply(
            matrix, (2 * fields.conj() * measured / self.operator_norm)[:, None], out=scaled
        )
        jacobian = np.hstack([scaled.real, -scaled.imag]) if complex_signal else scaled.real
        solution, count = _pogs(
            np.ascontiguousarray(jacobian),
            gaps,
            self.subgradients[row],
            self.accuracy,
            monitor,
        )
        self.inner_iterations = max(self.inner_iterations, count)
        if complex_signal:
            solution = np.array([1, 1j]) @ solution.reshape(2, -1)
        return solution / self.operator_norm


def _pogs(
    jacobian: Array, gaps: Array, subgradient: Array, accuracy: float, monitor: Monitor
) -> tuple[Array, int]:
    """Graph-form ADMM for |y - gaps|_1 + |v|^2 with y = J v. `subgradient` warm-starts the dual."""
    rows, columns = jacobian.shape
    parts = pieces(rows, columns, most=8)

    def forward(vector: Array) -> Array:
        return np.concatenate(spread(lambda part: np.dot(jacobian[part], vector), parts))

    def adjoint(vector: Array) -> Array:
        return np.sum(spread(lambda part: np.dot(vector[part], jacobian[part]), parts), axis=0)

    product = gram(jacobian)
    weight = max(0.1 * np.trace(product) / columns, TINY)  # equilibrates v against y
    factor = linalg.cho_factor(product + weight * np.eye(columns), check_finite=False)
    threshold = max(2 * float(np.median(np.abs(gaps))), 1e-16)  # 1 / rho
    v, y = np.zeros(columns), np.zeros(rows)
    dual_y = -threshold * subgradient
    dual_v = -adjoint(dual_y) / weight
    for count in range(1, _MOST_POGS_ITERATIONS + 1):  # noqa: B007
        half_v = (v - dual_v) * weight / (weight + 2 * threshold)
        half_y = y - dual_y - np.clip(y - dual_y - gaps, -threshold, threshold)
        wanted_v = _OVER_RELAXATION * half_v + (1 - _OVER_RELAXATION) * v + dual_v
        wanted_y = _OVER_RELAXATION * half_y + (1 - _OVER_RELAXATION) * y + dual_y
        v = linalg.cho_solve(factor, weight * wanted_v + adjoint(wanted_y), check_finite=False)
        earlier, y = y, forward(v)
        dual_v, dual_y = wanted_v - v, wanted_y - y
        unsettled = max(np.linalg.norm(y - half_y), np.linalg.norm(y - earlier))
        if unsettled <= accuracy * np.linalg.norm(y) + 1e-13 or monitor.seconds_left <= 0:
            break
    subgradient[:] = np.clip(-dual_y / threshold, -1, 1)
    return v, count
