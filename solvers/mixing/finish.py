"""The final fit: least squares on the inliers, which EM picks out along with the noise level."""

import numpy as np

from solvers.fitting.measurements import FIRST_VALUE, Measurements
from solvers.fitting.outliers import OutlierModel
from solvers.fitting.stage import Stage
from solvers.operators.base import Operator
from solvers.runtime.arithmetic import HALF, NUDGE, ONE, ZERO, decay, magnitude, within
from solvers.runtime.arrays import TINY, Array, as_reals, number_type, ranked
from solvers.runtime.compiled import kernel, strict_kernel
from solvers.runtime.monitor import Monitor

_NEARLY_RIGHT = 0.05
# Under noise, steps this far below the statistical error change nothing that matters.
_NEGLIGIBLE_STEP, _PATIENT_ITERATIONS = 0.02, 25
_DRIFT_LIMIT = 1e-4
_PEAK = np.float32(1 / np.sqrt(2 * np.pi))


class InlierFit(Stage):
    """Preconditioned conjugate gradients on sum_i w_i (|A x|_i - b_i)^2, reweighted each step.

    A x is kept in double precision and moved by single-precision increments.
    Given `unbalanced`, the noise is taken as equal in its rows rather than in the balanced ones.
    The entries of a non-negative signal stop at zero, and rest there while pulled below it.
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
        super().__init__(data, data.prior.imposed(estimate))
        self.tolerance = tolerance * data.tuning.tolerance_share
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
        layout.run(weigh, [*inputs, layout.per_frame(floor, growth), *outputs], self.units)
        if data.tuning.uneven_noise and not self.unbalanced:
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

    def set_variance(self, squares: Array, gains: Array | float = 0.0) -> None:
        """From the weighted sums of squared residuals, less what a step gains on them."""
        data, inliers = self.data, self.inlier_count
        left = np.maximum(squares - gains, data.tuning.fastest_noise_shrink * squares)
        spare = np.maximum(inliers - data.operator.unknowns, 0.1 * inliers + 1e-3)
        self.variance = np.maximum(left / spare, data.least_variance)
        if data.tuning.uneven_noise and data.layout.frames > 1:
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
        descent = self._descent(gradient)
        slope = turn(
            as_reals(self.direction),
            as_reals(descent),
            as_reals(gradient),
            as_reals(self.gradient),
            self.energy,
        )
        del descent
        self.gradient = gradient

        change, sums = operator.forward(self.direction, single=True), layout.sums(len(data), 1)
        layout.run(curvature, [self.predicted, change, self.weights, sums], self.units)
        length = slope / (sums.sum(axis=(1, 2)) + TINY)
        factors = np.ones((len(length), 2))
        factors[:, 1] = length
        layout.blend(factors, self.predicted, change)
        del change
        self.move_to(self._stopped_at_zero(self.estimate + length[:, None] * self.direction))

        gain = length * slope
        self.set_variance(squares, gain)
        self.converged = self.distance_left < self.tolerance
        if self.iteration >= _PATIENT_ITERATIONS:
            self.converged |= gain < _NEGLIGIBLE_STEP**2 * self.variance * operator.unknowns
        self._undo_drift()
        return self.converged

    def _descent(self, gradient: Array) -> Array:
        """The preconditioned gradient. Entries at rest are cleared from it, and from `gradient`."""
        solve = (self.unbalanced or self.data.operator).solve_gram
        if not self.data.prior.nonnegative:
            return solve(gradient)
        free = (self.estimate > 0) | (gradient > 0)
        gradient *= free
        self.direction *= free
        return solve(gradient) * free

    def _stopped_at_zero(self, estimate: Array) -> Array:
        if self.data.prior.nonnegative and (crossed := (estimate < 0).any(axis=1)).any():
            np.maximum(estimate, 0, out=estimate)
            self.predicted[crossed] = self.data.operator.forward(estimate[crossed])
        return estimate

    def _undo_drift(self) -> None:
        """Compute the fields afresh where the rounding of earlier increments nears this step."""
        self.largest_increment = np.maximum(self.largest_increment, self.step)
        stale = (self.step < _DRIFT_LIMIT * self.largest_increment) & ~self.converged
        if not (count := np.count_nonzero(stale)):
            return
        self.largest_increment[stale] = 0
        if count == len(stale):
            del self.predicted  # so that two copies never exist at once
            self.predicted = self.data.operator.forward(self.estimate)
        else:
            self.predicted[stale] = self.data.operator.forward(self.estimate[stale])


@kernel
def weigh(
    predicted: Array,
    amplitudes: Array,
    bins: Array,
    odds: Array,
    variances: Array,
    weights: Array,
    pulls: Array,
    sums: Array,
    units: Array,
) -> None:
    """Give each measurement its inlier probability, and its share of the descent direction.

    The noise on entry i has the variance (variances[0] + variances[1] * |predicted|^2) / units^2.
    `sums` receives, over the positive amplitudes, the totals of weight and of weighted squared
    residual.
    """
    for row in range(predicted.shape[0]):
        floor, growth = np.float32(variances[row, 0]), np.float32(variances[row, 1])
        for i in range(predicted.shape[1]):
            weights[row, i] = odds[row, np.uintp(bins[row, i])]
        inliers = spread = ZERO
        for i in range(predicted.shape[1]):
            field = predicted[row, i] + NUDGE
            size = magnitude(field)
            gap = np.float32(max(amplitudes[row, i], 0.0) - size) * units[i]
            sharpness = ONE / np.sqrt(floor + growth * np.float32(size * size))
            deviations = min(abs(gap) * sharpness, np.float32(100))
            density = _PEAK * sharpness * units[i] * decay(HALF * deviations * deviations)
            weight = density / (density + weights[row, i])
            weight = weight if weight > np.float32(1e-6) else ZERO
            weights[row, i] = weight
            pulls[row, i] = field * np.float64(weight * gap * units[i] / np.float32(size))
            counted = weight if amplitudes[row, i] > 0 else ZERO
            inliers += counted
            spread += counted * gap * gap
        sums[row, 0], sums[row, 1] = inliers, spread


@kernel
def curvature(predicted: Array, change: Array, weights: Array, sums: Array, units: Array) -> None:
    """Sum the weighted squares of the first-order changes in |predicted|."""
    for row in range(predicted.shape[0]):
        total = 0.0
        for i in range(predicted.shape[1]):
            field, step = predicted[row, i] + NUDGE, change[row, i]
            along = (field.real * step.real + field.imag * step.imag) * units[i]
            total += weights[row, i] * along * along / (field.real**2 + field.imag**2)
        sums[row, 0] = total


@strict_kernel
def turn(
    directions: Array, descents: Array, gradients: Array, earlier_gradients: Array, energies: Array
) -> Array:
    """Update the directions by Polak and Ribière, from real arrays. Give the slopes along them."""
    slopes = np.empty_like(energies)
    for row in range(len(energies)):
        energy = _dot(descents[row], gradients[row])
        news = energy - _dot(descents[row], earlier_gradients[row])
        momentum = within(news / (energies[row] + TINY), 0.0, 1.0)
        for i in range(directions.shape[1]):
            directions[row, i] = momentum * directions[row, i] + descents[row, i]
        energies[row], slopes[row] = energy, _dot(directions[row], gradients[row])
    return slopes


@kernel
def _dot(first: Array, second: Array) -> float:
    """The inner product of two real vectors, summed in double precision."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
