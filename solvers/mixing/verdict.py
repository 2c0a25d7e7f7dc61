"""Whether to trust an estimate, judged from the measurements alone."""

import numpy as np

from solvers.fitting.measurements import BIN_WIDTHS, FIRST_VALUE, UNMEASURED
from solvers.fitting.weights import brightness
from solvers.mixing.finish import InlierFit
from solvers.mixing.repeats import merged_log_ratios
from solvers.runtime.arithmetic import magnitude, within
from solvers.runtime.arrays import Array, Batched
from solvers.runtime.compiled import kernel, strict_kernel
from solvers.runtime.report import EXACT, NOISY, RESIDUAL_EDGES, UNRELIABLE

_LEAST_OUTLIER_RESIDUAL, _CLEAR_DEVIATIONS = 1e-5, 3.0
_EXACT_ERROR = 2e-5
_NO_NOISE = 1e-7
_LARGEST_ERROR = 0.3
_LEAST_EVIDENCE = 3.0
_MANY_REPEATS = 0.6


class Judgement(Batched):
    """An estimate, with what its residuals say about it.

    `evidence` is the log Bayes factor of "the signal explains the inliers" against "amplitudes
    are unrelated to their rows". It charges for every fitted unknown, so a wrong estimate that
    matches about as many measurements as it has unknowns earns none.
    """

    #: A power of the amplitudes that fits clearly better than they do.
    mistaken_power: float | None = None

    def __init__(self, fit: InlierFit, converged: Array) -> None:
        data, layout, operator = fit.data, fit.data.layout, fit.data.operator
        self.estimate = fit.estimate * data.scale[:, None]
        self.converged = converged.copy()
        self.inlier_count = fit.inlier_count
        self.plausible_count = data.value_counts.sum(axis=1)

        sizes, amplitudes = np.abs(layout.sample(fit.predicted)), layout.sample(data.amplitudes)
        weights, bins, units = layout.sample(fit.weights), data.sample_bins, fit.sample_units()
        unknowns, is_complex = operator.unknowns, operator.complex_field
        self.noise_level, penalty = noise_and_penalty(
            weights, amplitudes, bins, units, fit.variance, fit.inlier_count, unknowns, is_complex
        )
        (floors, growths), repeats = fit.variance_terms, operator.distinct_share
        model = fit.outliers
        tables = model.counts, model.total, model.mass, model.inlier_share
        ratio = log_likelihood_ratios(sizes, amplitudes, bins, units, floors, growths, *tables)
        self.evidence = repeats * ratio * self.plausible_count - penalty
        if data.prior.support is not None and repeats < _MANY_REPEATS and not is_complex:
            self.evidence = np.maximum(self.evidence, merged_log_ratios(fit) - penalty)

        spare = repeats * fit.inlier_count - unknowns
        rows = operator.rows * (repeats if data.prior.support is not None else 1)
        inflation = (4 if operator.complex_signal else 1) * rows / np.maximum(spare, 0.5)
        unit_error = (fit.unbalanced or operator).relative_error(fit.estimate)
        self.expected_error = np.sqrt(fit.variance * inflation) * unit_error
        self.outliers = np.empty(data.bins.shape, bool)
        inputs = [
            fit.predicted,
            data.amplitudes,
            data.bins,
            fit.weights,
            layout.per_frame(floors, growths),
        ]
        layout.run(clear_outliers, [*inputs, self.outliers], fit.units, _LEAST_OUTLIER_RESIDUAL)
        self.outlier_fraction = self.outliers.sum(axis=1) / np.maximum(data.measured_count, 1)

        self.residual_counts = residual_counts(sizes, amplitudes, bins, RESIDUAL_EDGES)
        self.overdetermined = spare > 0.9
        self.explained = self.evidence > _LEAST_EVIDENCE
        self.exact = self.noise_level < data.tuning.exact_noise
        self.exact &= self.expected_error < _EXACT_ERROR
        if data.tuning.support_and_noise:
            least_support, most_noise = data.tuning.support_and_noise
            # Any estimate explains which pixels are dark, so the bright ones must agree as well.
            light = layout.sample(np.broadcast_to(brightness(data), data.bins.shape)) ** 2
            light = light * (bins >= FIRST_VALUE)
            self.explained &= (weights * light).sum(axis=1) > least_support * light.sum(axis=1)
            self.explained &= self.noise_level < most_noise
        self.precise = self.expected_error < _LARGEST_ERROR
        self.pinned = np.array(list(map(operator.is_pinned_by, fit.weights > 0.5, fit.estimate)))
        self.unrivalled, self.reproduced = np.ones((2, len(data)), bool)
        #: Whether the data call for much that the prior forbids.
        self.overruled = np.zeros(len(data), bool)
        finite = np.isfinite(self.estimate).all(axis=1) & np.isfinite(self.evidence)
        if np.count_nonzero(finite) < len(finite):
            self.estimate[~finite], self.evidence[~finite] = 0, -np.inf
            self.explained &= finite

    @property
    def is_noiseless(self) -> Array:
        return self.noise_level < _NO_NOISE

    @property
    def verdict(self) -> Array:
        trusted = self.overdetermined & self.explained & self.precise & ~self.overruled
        trusted &= self.pinned & self.unrivalled & self.reproduced & (self.mistaken_power is None)
        return np.where(trusted, np.where(self.exact, EXACT, NOISY), UNRELIABLE)

    def allow_for(self, missing: Array) -> None:
        """Count in an error that the prior makes, of this size against the estimate."""
        missing = np.where(self.exact, 0, missing)
        self.expected_error = np.hypot(self.expected_error, missing)
        self.overruled = self.explained & (missing > _LARGEST_ERROR)

    def adopt_better(self, rows: Array, other: "Judgement") -> Array:
        """Replace the given rows by those of `other` that have more evidence, and say which."""
        better = other.evidence > self.evidence[rows]
        self.put(rows[better], other.take(better))
        return better


# Each row of the arguments below is one problem's sample. The noise on entry i has the variance
# (floor + growth * size^2) / units^2.


@strict_kernel
def noise_and_penalty(
    weights: Array,
    amplitudes: Array,
    bins: Array,
    units: Array,
    mean_variances: Array,
    inlier_counts: Array,
    unknowns: int,
    is_complex: bool,
) -> tuple[Array, Array]:
    """The noise over the inliers' root mean square, and what the unknowns cost in log evidence."""
    noise_levels, penalties = np.empty(len(bins)), np.empty(len(bins))
    for row in range(len(bins)):
        total = power = power_in_units = log_units = 0.0
        for i in range(bins.shape[1]):
            weight = np.float64(weights[row, i]) * (bins[row, i] >= FIRST_VALUE)
            square = weight * amplitudes[row, i] * amplitudes[row, i]
            total, power = total + weight, power + square
            power_in_units += square * units[i] * units[i]
            if units[i] != 1:
                log_units += weight * np.log(np.float64(units[i]))
        total = within(total, 1e-9, np.inf)
        noise_levels[row] = np.sqrt(mean_variances[row] * total / (power_in_units + 1e-30))
        # Per unknown, the variance of the fields before and after the measurements.
        prior, share = power / total + 1e-30, within(inlier_counts[row], 1.0, np.inf) / unknowns
        log_noise = np.log(mean_variances[row] * (1 + is_complex)) - 2 * log_units / total
        penalties[row] = unknowns / 2 * (1 + np.logaddexp(0.0, np.log(prior * share) - log_noise))
    return noise_levels, penalties


@strict_kernel
def log_likelihood_ratios(
    sizes: Array,
    amplitudes: Array,
    bins: Array,
    units: Array,
    floors: Array,
    growths: Array,
    counts: Array,
    totals: Array,
    mass: Array,
    inlier_shares: Array,
) -> Array:
    """Of the fitted mixture to a plain histogram: the mean over the plausible amplitudes."""
    ratios = np.zeros(len(bins))
    for row in range(len(bins)):
        peak, total = inlier_shares[row] / np.sqrt(2 * np.pi), totals[row, 0]
        for i in range(bins.shape[1]):
            k, size = np.uintp(bins[row, i]), sizes[row, i]
            if k >= FIRST_VALUE:
                deviation = np.sqrt(floors[row] + growths[row] * size**2) / units[i]
                deviations = within(abs(size - amplitudes[row, i]) / deviation, 0.0, 30.0)
                inlier = peak * np.exp(-0.5 * deviations**2) / deviation * BIN_WIDTHS[k]
                ratios[row] += np.log((inlier + mass[row, k]) * total / counts[row, k]) / total
    return ratios


@strict_kernel
def residual_counts(sizes: Array, amplitudes: Array, bins: Array, edges: Array) -> Array:
    """A histogram of the residuals' logarithms. The outer bins take what lies beyond them."""
    counts, last = np.zeros((len(bins), len(edges) - 1)), len(edges) - 2
    for row in range(len(bins)):
        for i in range(bins.shape[1]):
            log = np.log10(abs(sizes[row, i] - amplitudes[row, i]) + 1e-20)
            place = (log - edges[0]) / (edges[1] - edges[0])
            counts[row, int(min(place, last)) if place > 0 else 0] += bins[row, i] != UNMEASURED
    return counts


@kernel
def clear_outliers(
    predicted: Array,
    amplitudes: Array,
    bins: Array,
    weights: Array,
    variances: Array,
    outliers: Array,
    units: Array,
    least_residual: float,
) -> None:
    """Mark improbable inliers, except those such as a dark dead pixel that happen to be right.

    Here each row is a whole frame, and `variances` holds its floor and growth.
    """
    for row in range(predicted.shape[0]):
        floor, growth = variances[row, 0], variances[row, 1]
        for i in range(predicted.shape[1]):
            size = magnitude(predicted[row, i])
            limit = max(_CLEAR_DEVIATIONS * np.sqrt(floor + growth * size * size), least_residual)
            is_far = abs(size - amplitudes[row, i]) * units[i] > limit
            outliers[row, i] = is_far & (weights[row, i] < 0.5) & (bins[row, i] != UNMEASURED)
