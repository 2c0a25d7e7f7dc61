"""The final fit: least squares on the inliers, which EM picks out along with the noise level."""

from typing import TYPE_CHECKING

import numpy as np

from solvers import kernels
from solvers.measurements import FIRST_VALUE, Measurements
from solvers.mixing.outliers import OutlierModel
from solvers.operators.base import Operator
from solvers.runtime.arrays import TINY, Array, as_reals, number_type, ranked
from solvers.runtime.monitor import Monitor
from solvers.sprint import SprintingStage

if TYPE_CHECKING:
    from solvers.kernels.sprints import Course

_NEARLY_RIGHT = 0.05


class InlierFit(SprintingStage):
    """Preconditioned conjugate gradients on sum_i w_i (|A x|_i - b_i)^2, reweighted each step.

    A x is kept in double precision and moved by single-precision increments.
    Given `unbalanced`, the noise is taken as equal in its rows rather than in the balanced ones.
    """

    name = "finish"

    def __init__(
        self,
        data: Measurements,
        estimate: Array,
        tolerance: float,
        unbalanced: Operator | None = None,
    ) -> None:
        data.free_single()
        super().__init__(data, estimate)
        # Local measurements leave slow modes, in which a short step hides a long way to go.
        self.tolerance = tolerance * (1.0 if data.operator.mixing else 0.03)
        self.unbalanced = unbalanced
        self.outliers = OutlierModel(data)
        self.weights = np.empty(self.predicted.shape, np.float32)
        self.inlier_count = np.zeros(len(data))
        self.variance = self._first_variance()
        self.floor_share, self.growth_share = np.ones(len(data)), np.zeros(len(data))
        self.direction = np.zeros(estimate.shape, number_type(data.operator.complex_signal))
        self.gradient = np.zeros(estimate.shape, self.direction.dtype)
        self.energy = np.full(len(data), np.inf)
        self.largest_increment = np.zeros(len(data))

    @property
    def units(self) -> Array:
        return self.data.layout.units if self.unbalanced else self.data.layout.ones

    def sample_units(self) -> Array:
        if self.unbalanced:
            return self.data.layout.sample(self.units[None])[0]
        return np.ones(self.data.sample_bins.shape[1], np.float32)

    @property
    def variance_terms(self) -> tuple[Array, Array]:
        """The noise variance of a dark entry, and its growth with the intensity."""
        return self.variance * self.floor_share, self.variance * self.growth_share

    def _first_variance(self) -> Array:
        """From a low quantile, past the residuals that any fit can make zero."""
        data = self.data
        residuals = data.sample_residuals(self.predicted)
        if self.unbalanced:
            residuals *= self.sample_units()
        fitted = np.minimum(data.operator.unknowns / np.maximum(data.value_counts.sum(1), 1), 0.9)
        share = np.maximum(fitted + 0.15 * (1 - fitted), 0.3)
        quantile = ranked(residuals, data.sample_bins >= FIRST_VALUE, share)
        return np.maximum((quantile / (1.25 * share)) ** 2, self.data.least_variance)

    def reweigh(self) -> tuple[Array, Array]:
        """One EM step. Give the pull of each measurement, and the weighted sum of squares."""
        data, layout = self.data, self.data.layout
        pulls = np.empty(self.predicted.shape, number_type(data.operator.complex_field, True))
        sums = layout.sums(len(data), 2)
        floor, growth = self.variance_terms
        odds = self.outliers.odds_by_frame(np.sqrt(floor))
        inputs = [self.predicted, data.amplitudes, data.bins, odds]
        outputs = [self.weights, pulls, sums]
        layout.run(
            kernels.inliers.weigh, [*inputs, layout.per_frame(floor, growth), *outputs], self.units
        )
        if not data.operator.mixing and not self.unbalanced:
            self._learn_growth()
        self.outliers.learn(data.sample_bins, layout.sample(self.weights))
        self.outliers.learn_frames(sums[:, :, 0], data.value_counts)
        self.inlier_count, squares = sums.sum(axis=1).T.copy()
        return pulls, squares

    def _learn_growth(self) -> None:
        """Errors of the model grow with the intensity: bright pixels are not outliers for that."""
        data, layout = self.data, self.data.layout
        power = np.abs(layout.sample(self.predicted)) ** 2
        squares = data.sample_residuals(self.predicted) ** 2
        inliers = layout.sample(self.weights) * (data.sample_bins >= FIRST_VALUE)
        trust = inliers / (self.floor_share[:, None] + self.growth_share[:, None] * power) ** 2

        def mean(values: Array, weights: Array) -> Array:
            return np.vecdot(values, weights) / (weights.sum(axis=1) + TINY)

        centred = power - mean(power, trust)[:, None]
        growth = np.maximum(mean(centred * squares, trust) / (mean(centred**2, trust) + TINY), 0)
        level = mean(squares, trust)
        floor = np.maximum(level - growth * mean(power, trust), 0.1 * level) + TINY
        variance = floor + growth * mean(power, inliers)
        self.floor_share, self.growth_share = np.maximum(floor / variance, 1e-3), growth / variance

    def variances_at(self, fields: Array) -> Array:
        """The variance of the noise on each amplitude, before any change of units."""
        shares = self.floor_share[:, None]
        if self.growth_share.any():
            shares = shares + self.growth_share[:, None] * np.abs(fields) ** 2
        return self.variance[:, None] * shares

    def set_variance(self, squares: Array, gains: Array | None = None) -> None:
        data, operator = self.data, self.data.operator
        gains = np.zeros(len(data)) if gains is None else gains
        self.variance = kernels.descent.noise_variances(
            squares,
            gains,
            self.inlier_count,
            data.least_variance,
            operator.unknowns,
            operator.mixing,
        )
        if not operator.mixing and data.layout.frames > 1:
            self.variance *= np.maximum(self._worst_frame_excess(), 1)

    def _worst_frame_excess(self) -> Array:
        """Frames that are nearly right but lag behind the rest must not be dropped as outliers."""
        data, layout = self.data, self.data.layout
        stride = layout.frame_length // 256 | 1
        fields, amplitudes, bins = (
            values.reshape(len(data), layout.frames, -1)[:, :, ::stride].reshape(len(data), -1)
            for values in (self.predicted, data.amplitudes, data.bins)
        )
        squares, count = (np.abs(fields) - amplitudes) ** 2, len(data) * layout.frames
        usable = (bins >= FIRST_VALUE).reshape(count, -1)
        excess = ranked((squares / self.variances_at(fields)).reshape(count, -1), usable, 1 / 3)
        relative = ranked((squares / (amplitudes**2 + TINY)).reshape(count, -1), usable, 1 / 3)
        return np.where(relative < _NEARLY_RIGHT**2, excess, 0).reshape(len(data), -1).max(axis=1)

    def settle(self, most: int) -> None:
        """Learn the noise and the outliers of the estimate as it stands."""
        for _ in range(most):
            earlier = self.variance
            self.set_variance(self.reweigh()[1])
            if (np.abs(self.variance / earlier - 1) < 0.02).all():
                break

    def advance(self, monitor: Monitor) -> Array:
        data, layout, operator = self.data, self.data.layout, self.data.operator
        pulls, squares = self.reweigh()
        gradient = operator.adjoint(pulls)
        del pulls
        descent = (self.unbalanced or operator).solve_gram(gradient)
        slope = kernels.descent.turn(
            as_reals(self.direction),
            as_reals(descent),
            as_reals(gradient),
            as_reals(self.gradient),
            self.energy,
        )
        del descent
        self.gradient = gradient

        change, sums = operator.forward(self.direction, single=True), layout.sums(len(data), 1)
        layout.run(
            kernels.inliers.curvature, [self.predicted, change, self.weights, sums], self.units
        )
        length = slope / (sums.sum(axis=(1, 2)) + TINY)
        factors = np.ones((len(length), 2))
        factors[:, 1] = length
        layout.blend(factors, self.predicted, change)
        del change
        self.move_to(self.estimate + length[:, None] * self.direction)

        gain = length * slope
        self.set_variance(squares, gain)
        self.converged = kernels.descent.has_converged(
            self.distance_left,
            gain,
            self.variance,
            self.tolerance,
            operator.unknowns,
            self.iteration,
        )
        self._undo_drift()
        return self.converged

    def _undo_drift(self) -> None:
        stale = kernels.descent.has_drifted(self.step, self.largest_increment, self.converged)
        if not (count := np.count_nonzero(stale)):
            return
        if count == len(stale):
            del self.predicted  # so that two copies never exist at once
            self.predicted = self.data.operator.forward(self.estimate)
        else:
            self.predicted[stale] = self.data.operator.forward(self.estimate[stale])

    def is_plain(self) -> bool:
        return self.unbalanced is None

    def sprint(self, course: "Course") -> tuple[int, bool]:
        operator = self.data.operator
        return kernels.sprints.finish(
            course,
            self.outliers.tables,
            self.weights,
            np.empty(self.predicted.shape, number_type(operator.complex_field, single=True)),
            as_reals(self.direction),
            as_reals(self.gradient),
            self.energy,
            self.largest_increment,
            self.variance,
            self.data.least_variance,
            self.inlier_count,
            self.converged,
            self.tolerance,
            operator.unknowns,
            self.iteration,
        )
