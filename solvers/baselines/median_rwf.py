"""Median-truncated reshaped Wirtinger flow (Zhang, Chi and Liang)."""

import numpy as np

from solvers.baselines.base import Baseline, gram_eigenvalues
from solvers.fitting.measurements import Measurements
from solvers.options import Options
from solvers.runtime.arrays import Array, phase, ranked
from solvers.runtime.monitor import Monitor


class MedianRwf(Baseline):
    """Gradient descent on the amplitudes whose residual is within a multiple of the median."""

    name = "median-rwf"
    truncation = 3.0
    step_size = 0.8

    def __init__(self, data: Measurements, estimate: Array, options: Options) -> None:
        super().__init__(data, estimate, options)
        mean, largest = gram_eigenvalues(data.operator)
        # The published 0.8 / m, held where it would diverge on a matrix that is not isotropic.
        self.rate = min(self.step_size / mean, 2.4 / largest)

    def advance(self, monitor: Monitor) -> Array:
        residuals = np.abs(self.predicted) - self.data.amplitudes
        limit = self.truncation * ranked(np.abs(residuals), self.measured)
        residuals *= self.measured & (np.abs(residuals) <= limit[:, None])
        gradient = self.data.operator.adjoint(residuals * phase(self.predicted))
        return self.step_to(self.estimate - self.rate * gradient)
