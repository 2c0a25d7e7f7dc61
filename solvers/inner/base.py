"""The interface of the inner solvers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from solvers.fitting.measurements import NOT_POSITIVE, Measurements
from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, Batched, norm, phase, ranked
from solvers.runtime.monitor import Monitor

_MOST_INNER_ITERATIONS = 200_000
#: When a thorough solve adapts its step. ADMM converges once these changes end.
RETUNING = range(25, 501, 25)


class InnerSolver(Batched, ABC):
    """Minimises sum_i w_i |(A x)_i - phase(A x_k)_i b_i|, keeping its state from step to step.

    Without a `tolerance` it only improves on x_k, which the convergence theorem allows.
    """

    takes_complex = False
    takes_single_precision = False
    is_exact = False

    def __init__(
        self, data: Measurements, weights: Array, predicted: Array, tolerance: float | None
    ) -> None:
        self.data, self.weights, self.tolerance = data, weights, tolerance
        self.amplitudes = data.like(predicted)
        # A negative amplitude adds only a constant to the loss of a zero. As a target it flips
        # with the phase, and an inexact solver would chase it for ever.
        if tolerance is None and not self.is_exact and data.histogram[:, NOT_POSITIVE].any():
            self.amplitudes = np.maximum(self.amplitudes, 0)
        sample_weights = data.layout.sample(weights)
        self.trusted, self.leeway = sample_weights >= 0.5, np.maximum(sample_weights, 1)

    @abstractmethod
    def solve(
        self, estimate: Array, predicted: Array, residual: Array, monitor: Monitor
    ) -> tuple[Array, Array, int]:
        """From x_k, A x_k and their typical residual, give x, A x and the iterations taken."""

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        """Memory beyond what every solve takes."""
        return 0

    def typical_residual(self, predicted: Array) -> Array:
        """The median residual. It sets every step size, so no solver depends on the units."""
        residuals = self.data.sample_residuals(predicted) / self.leeway
        return np.maximum(ranked(residuals, self.trusted), 1e-16)

    def _retuned_residual(self, anchor: Array, predicted: Array) -> Array:
        """For a thorough solve: a vertex is decided by residuals well below the median."""
        gaps = self.data.layout.sample(np.abs(predicted - phase(anchor) * self.amplitudes))
        return np.maximum(0.1 * ranked(gaps / self.leeway, self.trusted), 1e-16)

    def _iterations(self, usual: int, monitor: Monitor) -> Iterator[int]:
        for count in range(1, 1 + (usual if self.tolerance is None else _MOST_INNER_ITERATIONS)):
            yield count
            if monitor.seconds_left <= 0:
                return

    def _is_solved(self, change: Array, predicted: Array) -> bool:
        if self.tolerance is None:
            return False
        return bool((norm(change) <= self.tolerance * norm(predicted)).all())
