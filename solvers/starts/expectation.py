"""Expectation propagation: turns a weak guess into a good start, and finds the inliers."""

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.fitting.outliers import OutlierModel
from solvers.fitting.stage import Patience, Stage
from solvers.runtime.arrays import TINY, Array, norm
from solvers.runtime.monitor import Monitor
from solvers.runtime.threads import over_rows
from solvers.starts.clipping import clipped_pulls
from solvers.starts.positivity import Positivity
from solvers.starts.posterior import score

_LEARNING_RATE = 0.5  # of the outliers' histogram
_CLOSE_ENOUGH = 1e-6


class ExpectationPropagation(Stage):
    """Generalised vector approximate message passing, with a noise-or-outlier likelihood.

    `guesses` predicts each field from all the other measurements, with error `variance`. Each
    measurement pulls on its guess, least squares combines the pulls, and each measurement's own
    influence is subtracted again. Dense noise simply keeps the variance from falling further.

    The prior on the signal is Gaussian: white in the fields, or with `isotropic` white in the
    signal itself, which needs the spectrum of the operator and succeeds on fewer measurements.
    With `positive` it is that of a non-negative signal, which succeeds on fewer still.
    """

    name = "start"

    def __init__(
        self,
        data: Measurements,
        estimate: Array,
        *,
        overlap: float,
        isotropic: bool = False,
        positive: bool = False,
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
        self.positivity = Positivity(data.operator, len(data)) if positive else None
        self.damping = damping
        self.slow, self.quick = Patience(len(data), 25, 0.03), Patience(len(data), 5, 0.1)
        #: The real numbers in the fields, for each one in an entry of the signal.
        self.room: float = data.operator.rows * (1 if data.operator.complex_signal else parts)
        #: Rows that a support makes equal share their guess, so their pulls count as one.
        self.distinct = data.operator.distinct_share if data.prior.is_informative else 1.0
        self.room *= self.distinct

    def advance(self, monitor: Monitor) -> Array:
        data, layout, operator = self.data, self.data.layout, self.data.operator
        self._learn_from_sample()
        variance = self.variance
        pulls, sums = self.predicted, layout.sums(len(data), 6)  # its memory is free again
        inputs = [self.guesses, data.single, data.bins, self.outliers.odds_by_frame()]
        precisions = layout.per_frame(1 / variance, dtype=np.float32)
        layout.run(score, [*inputs, precisions, self.weights, pulls, sums])
        self.outliers.learn_frames(sums[:, :, 0], data.value_counts)
        totals = sums.sum(axis=1)
        if data.clipped is not None:
            self._add_clipped(data.clipped, pulls, totals)

        target_variance = self._turn_into_targets(pulls, totals)
        power = totals[:, 3] / (totals[:, 0] + 1e-9) + 1e-9
        estimate, leverage = self._combine(pulls, target_variance, power)
        self.move_to(estimate)
        self.predicted = operator.forward(estimate, single=True)
        self._guess_again(pulls, target_variance, leverage)
        at_noise_floor = self.quick.has_run_out(variance) & (self.step < 3e-3)
        return (self.variance < _CLOSE_ENOUGH) | at_noise_floor | self.slow.has_run_out(variance)

    def _turn_into_targets(self, pulls: Array, totals: Array) -> Array:
        """The pulls become the targets of least squares. Give the variance of those."""
        operator, variance = self.data.operator, self.variance
        inliers, spread, pulled, _, outward, sizes = totals.T
        # The share of each guess's error that the measurements remove, on average.
        informed = (inliers + (pulled - spread) / variance) / operator.rows
        informed = informed.clip(0.02 * pulled / variance / operator.rows + 1e-6, 0.999)
        factors = np.ones((len(variance), 2))
        factors[:, 0] /= informed
        if operator.complex_field:
            # Amplitudes see half of a complex error, but all of an error in the overall scale.
            factors[:, 1] -= (outward / (2 * informed * sizes + TINY)).clip(-0.5, 0.5)
        self.data.layout.blend(factors, pulls, self.guesses)
        return variance * (1 / informed - 1)

    def _guess_again(self, targets: Array, target_variance: Array, leverage: Array) -> None:
        """Move the guesses towards the fitted fields, less each target's own influence."""
        variance, rest = self.variance, 1 - leverage
        damping = np.where(variance < 0.03, max(self.damping, 0.97), self.damping)
        factors = np.array([1 - damping, damping / rest, -damping * leverage / rest]).T
        self.data.layout.blend(factors, self.guesses, self.predicted, targets)
        fresh = np.sqrt(target_variance * leverage / rest)
        damped = (damping * fresh + (1 - damping) * np.sqrt(variance)) ** 2
        # The floor lets dense noise be noticed before it is taken for outliers.
        self.variance = np.maximum(damped, 0.1 * variance)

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
        odds = self.outliers.odds().astype(np.float32)
        inputs = [guesses, data.sample_amplitudes, data.sample_bins, odds]
        over_rows(score, [*inputs, precisions, weights, np.empty_like(guesses), sums])
        self.outliers.learn(data.sample_bins, weights, _LEARNING_RATE)
        seen = sums[:, 1] / (sums[:, 0] + TINY)
        # Early on the data say little about the variance, so they get only half a vote.
        voted = np.where(self.variance < 0.05, seen, np.sqrt(seen * self.variance))
        self.variance = voted.clip(self.least_variance, 1e3)

    def _combine(self, targets: Array, variance: Array, power: Array) -> tuple[Array, Array]:
        """The posterior mean of the signal, and the mean leverage of a target on its own field."""
        operator, room = self.data.operator, self.room
        if self.positivity:
            each = variance / (2 if operator.complex_field else 1) / self.distinct
            estimate, spent = self.positivity.combine(targets, each)
            return estimate, (spent / room).clip(1e-4, 0.99)
        if self.spectrum is None:
            share = operator.columns / room
            shrink = power / (power + variance * share)
            leverage = np.minimum(shrink * share, 0.99)
            return shrink[:, None] * operator.least_squares(targets), leverage
        gains, vectors = self.spectrum
        ridge = (variance * gains.sum() / (power * room))[:, None]
        estimate = (operator.adjoint(targets) @ vectors.conj() / (gains + ridge)) @ vectors.T
        return estimate, np.minimum((gains / (gains + ridge)).sum(axis=1) / room, 0.99)
