"""Expectation propagation: turns a weak guess into a good start, and finds the inliers."""

import numpy as np

from solvers import kernels
from solvers.arrays import TINY, Array, norm
from solvers.measurements import Measurements
from solvers.monitor import Monitor
from solvers.outliers import OutlierModel
from solvers.stage import Patience, Stage
from solvers.starts.clipping import clipped_pulls
from solvers.threads import over_rows

_CLOSE_ENOUGH = 1e-6
_LEARNING_RATE = 0.5


class ExpectationPropagation(Stage):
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
        self.outliers = OutlierModel(data)
        self.weights = np.ones(self.predicted.shape, np.float32)
        self.spectrum = data.operator.spectrum() if isotropic else None
        self.damping = damping
        self.patience = Patience(len(data), 25, 0.03)
        self.noise_patience = Patience(len(data), 5, 0.1)

    def advance(self, monitor: Monitor) -> Array:
        data, layout = self.data, self.data.layout
        self._learn_from_sample()
        measured_variance = variance = self.variance
        pulls, sums = self.predicted, layout.sums(len(data), 6)  # its memory is free again
        inputs = [self.guesses, data.single, data.bins, self.outliers.odds_by_frame()]
        precisions = layout.per_frame(1 / variance, dtype=np.float32)
        layout.run(kernels.posterior.score, [*inputs, precisions, self.weights, pulls, sums])
        self.outliers.learn_frames(sums[:, :, 0], data.value_counts)
        inliers, spread, pulled, power, outward, sizes = sums.sum(axis=1).T

        # The share of each guess's error that the measurements remove, on average.
        informed = inliers + (pulled - spread) / variance
        if data.clipped is not None:
            rows, _ = where = np.nonzero(data.clipped)
            guesses, levels = self.guesses[where], data.single[where]
            pulls[where], shares = clipped_pulls(guesses, levels, variance[rows])
            informed += np.bincount(rows, shares, len(data))
            outward += np.bincount(rows, (pulls[where] * guesses.conj()).real, len(data))
            power += np.bincount(rows, np.minimum(levels, 4) ** 2 + 1, len(data))
            inliers += np.bincount(rows, minlength=len(data))
        informed /= data.operator.rows
        informed = np.clip(informed, 0.02 * pulled / variance / data.operator.rows + 1e-6, 0.999)
        informed = np.minimum(informed, 0.999)
        ones = np.ones(len(data))
        # Amplitudes see half of a complex error, but all of an error in the overall scale.
        overshoot = outward / (2 * informed * sizes + TINY) * data.operator.complex_field
        layout.blend(pulls, 1 / informed, self.guesses, 1 - np.clip(overshoot, -0.5, 0.5))
        target_variance = variance * (1 / informed - 1)

        estimate, leverage = self._combine(pulls, target_variance, power / (inliers + 1e-9) + 1e-9)
        self.move_to(estimate)
        self.predicted = data.operator.forward(estimate, single=True)
        damping = np.where(variance < 0.03, max(self.damping, 0.97), self.damping)
        layout.blend(self.guesses, 1 - damping, self.predicted, damping / (1 - leverage))
        layout.blend(self.guesses, ones, pulls, -damping * leverage / (1 - leverage))
        fresh = np.sqrt(target_variance * leverage / (1 - leverage))
        # The floor lets dense noise be noticed before it is taken for outliers.
        self.variance = np.maximum(
            (damping * fresh + (1 - damping) * np.sqrt(variance)) ** 2, 0.1 * variance
        )

        at_noise_floor = self.noise_patience.has_run_out(measured_variance) & (self.step < 3e-3)
        stalled = self.patience.has_run_out(measured_variance)
        return (self.variance < _CLOSE_ENOUGH) | at_noise_floor | stalled

    def _learn_from_sample(self) -> None:
        data = self.data
        guesses, sums = data.layout.sample(self.guesses), np.empty((len(data), 6))
        weights = np.empty(guesses.shape, np.float32)
        precisions = (1 / self.variance).astype(np.float32)[:, None].copy()
        inputs = [guesses, data.sample_amplitudes, data.sample_bins, self.outliers.odds()]
        over_rows(
            kernels.posterior.score, [*inputs, precisions, weights, np.empty_like(guesses), sums]
        )
        self.outliers.learn(data.tally(weights), _LEARNING_RATE)
        seen = sums[:, 1] / (sums[:, 0] + TINY)
        # Early on the data say little about the variance, so they get only half a vote.
        vote = np.where(self.variance < 0.05, 1.0, 0.5)
        least = np.maximum(data.least_variance * (2 if data.operator.complex_field else 1), 1e-9)
        self.variance = np.clip(self.variance * (seen / self.variance) ** vote, least, 1e3)

    def _combine(self, targets: Array, variance: Array, power: Array) -> tuple[Array, Array]:
        """The posterior mean of the signal, and the mean leverage of a target on its own field."""
        operator = self.data.operator
        room = operator.rows * (2 if operator.complex_field and not operator.complex_signal else 1)
        if self.spectrum is None:
            shrink = 1 / (1 + variance * operator.columns / (power * room))
            estimate = shrink[:, None] * operator.least_squares(targets)
            return estimate, np.minimum(shrink * operator.columns / room, 0.99)
        gains, vectors = self.spectrum
        ridge = (variance * gains.sum() / (power * room))[:, None]
        estimate = (operator.adjoint(targets) @ vectors.conj() / (gains + ridge)) @ vectors.T
        return estimate, np.minimum((gains / (gains + ridge)).sum(axis=1) / room, 0.99)
