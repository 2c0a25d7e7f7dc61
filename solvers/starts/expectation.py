"""Expectation propagation: turns a weak guess into a good start, and finds the inliers."""

from typing import TYPE_CHECKING

import numpy as np

from solvers import kernels
from solvers.measurements import Measurements
from solvers.mixing.outliers import OutlierModel
from solvers.runtime.arrays import Array, norm
from solvers.runtime.monitor import Monitor
from solvers.runtime.threads import over_rows
from solvers.sprint import SprintingStage
from solvers.starts.clipping import clipped_pulls

if TYPE_CHECKING:
    from solvers.kernels.sprints import Course


class ExpectationPropagation(SprintingStage):
    """Generalised vector approximate message passing, with a noise-or-outlier likelihood.

    `guesses` predicts each field from all the other measurements, with error `variance`. Each
    measurement pulls on its guess, least squares combines the pulls, and each measurement's own
    influence is subtracted again. Dense noise simply keeps the variance from falling further.

    The prior on the signal is Gaussian: white in the fields, or with `isotropic` white in the
    signal itself, which needs the spectrum of the operator and succeeds on fewer measurements.
    """

    name = "start"

    def __init__(
        self,
        data: Measurements,
        estimate: Array,
        *,
        overlap: float,
        isotropic: bool = False,
        damping: float = 0.85,
    ) -> None:
        super().__init__(data, estimate, single=True)
        size = norm(self.predicted).astype(float) / np.sqrt(overlap * data.operator.rows)
        shrink = 1 / np.where(size > 0, size, 1.0)[:, None]
        self.estimate *= shrink
        self.guesses = self.predicted * shrink.astype(np.float32)
        self.variance = np.full(len(data), 1 - overlap)
        parts = 2 if data.operator.complex_field else 1
        self.least_variance = np.maximum(parts * data.least_variance, 1e-9)
        self.outliers = OutlierModel(data)
        self.weights = np.ones(self.predicted.shape, np.float32)
        self.spectrum = data.operator.spectrum() if isotropic else None
        self.damping = damping
        self.best, self.waited = np.full((len(data), 2), np.inf), np.zeros((len(data), 2), int)
        #: The real numbers in the fields, for each one in an entry of the signal.
        self.room = data.operator.rows * (1 if data.operator.complex_signal else parts)

    def is_plain(self) -> bool:
        return self.spectrum is None and self.data.clipped is None

    def sprint(self, course: "Course") -> tuple[int, bool]:
        operator = self.data.operator
        return kernels.sprints.start(
            course,
            self.outliers.tables,
            self.weights,
            self.guesses,
            self.variance,
            self.least_variance,
            self.best,
            self.waited,
            operator.columns / self.room,
            self.damping,
            operator.complex_field,
        )

    def advance(self, monitor: Monitor) -> Array:
        data, layout, operator = self.data, self.data.layout, self.data.operator
        self._learn_from_sample()
        variance = self.variance
        pulls, sums = self.predicted, layout.sums(len(data), 6)  # its memory is free again
        inputs = [self.guesses, data.single, data.bins, self.outliers.odds_by_frame()]
        precisions = layout.per_frame(1 / variance, dtype=np.float32)
        layout.run(kernels.posterior.score, [*inputs, precisions, self.weights, pulls, sums])
        self.outliers.learn_frames(sums[:, :, 0], data.value_counts)
        totals = sums.sum(axis=1)
        if data.clipped is not None:
            self._add_clipped(data.clipped, pulls, totals)

        factors, target_variance, power = kernels.beliefs.targets(
            variance, totals, operator.rows, operator.complex_field
        )
        layout.blend(factors, pulls, self.guesses)
        estimate, leverage = self._combine(pulls, target_variance, power)
        self.move_to(estimate)
        self.predicted = operator.forward(estimate, single=True)
        factors, self.variance = kernels.beliefs.next_guesses(
            variance, target_variance, leverage, self.damping
        )
        layout.blend(factors, self.guesses, self.predicted, pulls)
        return kernels.beliefs.has_settled(
            variance, self.variance, self.step, self.best, self.waited
        )

    def _add_clipped(self, clipped: Array, pulls: Array, totals: Array) -> None:
        """Count saturated pixels as inliers, which remove only a share of their guess's error."""
        rows, _ = where = np.nonzero(clipped)
        guesses, levels, variances = (
            self.guesses[where],
            self.data.single[where],
            self.variance[rows],
        )
        pulls[where], shares = clipped_pulls(guesses, levels, variances)
        inliers, spread, _, power, outward, _ = totals.T
        inliers += np.bincount(rows, minlength=len(totals))
        spread += np.bincount(rows, (1 - shares) * variances, len(totals))
        power += np.bincount(rows, np.minimum(levels, 4) ** 2 + 1, len(totals))
        outward += np.bincount(rows, (pulls[where] * guesses.conj()).real, len(totals))

    def _learn_from_sample(self) -> None:
        data = self.data
        guesses, sums = data.layout.sample(self.guesses), np.empty((len(self.variance), 6))
        weights = np.empty(guesses.shape, np.float32)
        precisions = (1 / self.variance[:, None]).astype(np.float32)
        inputs = [guesses, data.sample_amplitudes, data.sample_bins, self.outliers.odds()]
        over_rows(
            kernels.posterior.score, [*inputs, precisions, weights, np.empty_like(guesses), sums]
        )
        self.outliers.learn(data.sample_bins, weights, kernels.beliefs.LEARNING_RATE)
        self.variance = kernels.beliefs.revised_variance(self.variance, sums, self.least_variance)

    def _combine(self, targets: Array, variance: Array, power: Array) -> tuple[Array, Array]:
        """The posterior mean of the signal, and the mean leverage of a target on its own field."""
        operator, room = self.data.operator, self.room
        if self.spectrum is None:
            shrink, leverage = kernels.beliefs.white_prior(power, variance, operator.columns / room)
            return shrink[:, None] * operator.least_squares(targets), leverage
        gains, vectors = self.spectrum
        ridge = (variance * gains.sum() / (power * room))[:, None]
        estimate = (operator.adjoint(targets) @ vectors.conj() / (gains + ridge)) @ vectors.T
        return estimate, np.minimum((gains / (gains + ridge)).sum(axis=1) / room, 0.99)
