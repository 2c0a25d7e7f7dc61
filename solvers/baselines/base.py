"""What the comparison methods share."""

import numpy as np

from solvers.fitting.measurements import UNMEASURED, Measurements
from solvers.fitting.stage import Stage
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.runtime.arrays import Array, gaussian, inner


class Baseline(Stage):
    takes_complex = True

    def __init__(self, data: Measurements, estimate: Array, options: Options) -> None:
        super().__init__(data, estimate)
        self.tolerance = options.tolerance
        self.measured = data.bins != UNMEASURED

    @classmethod
    def extra_bytes(cls, operator: Operator) -> int:
        return 6 * 16 * operator.rows

    def step_to(self, estimate: Array) -> Array:
        self.move_to(estimate)
        self.predicted = self.data.operator.forward(estimate)
        self.converged = self.distance_left < self.tolerance
        return self.converged


def gram_eigenvalues(operator: Operator) -> tuple[float, float]:
    """The mean and the largest eigenvalue of A^H A, which turn published constants to any units."""
    vectors = gaussian(
        np.random.default_rng(0x5EED), (4, operator.columns), operator.complex_signal
    )
    quotients = []
    for count in range(12):
        vectors = vectors / np.abs(vectors).max()
        images = operator.adjoint(operator.forward(vectors))
        quotients.append(float(inner(vectors, images).sum() / inner(vectors, vectors).sum()))
        vectors = images if count else images[:1]
    return quotients[0], quotients[-1]
