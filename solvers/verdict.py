"""Whether to trust an estimate, judged from the measurements alone."""

import numpy as np

from solvers import kernels
from solvers.arrays import Array, Batched
from solvers.finish import InlierFit
from solvers.measurements import BIN_WIDTHS, BINS, FIRST_VALUE, UNMEASURED
from solvers.weights import brightness

EXACT, NOISY, UNRELIABLE = 0, 1, 2
VERDICTS = ("exact", "noisy", "unreliable")
RESIDUAL_EDGES = np.arange(-12, 3.1, 0.25)  # powers of ten

_EXACT_NOISE, _EXACT_ERROR = 1e-5, 2e-5
_EXACT_LOCAL_NOISE = 1e-7  # local measurements can hide an error a thousand times their residual
_LARGEST_ERROR = 0.3
_LEAST_EVIDENCE = 3.0
_CLEAR_DEVIATIONS = 3.0
_ROWS_AT_ONCE = 1 << 16
_LEAST_SUPPORT, _MOST_LOCAL_NOISE = 0.6, 0.22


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

        weights = layout.sample(fit.weights).astype(np.float64) * (data.sample_bins >= FIRST_VALUE)
        units = layout.sample(fit.units[None]).astype(float) if fit.unbalanced else np.ones((1, 1))
        total = np.maximum(weights.sum(axis=1), 1e-9)
        squares = weights * data.sample_amplitudes.astype(np.float64) ** 2
        self.noise_level = np.sqrt(
            fit.variance * total / ((squares * units**2).sum(axis=1) + 1e-30)
        )
        # Per unknown, the variance of the fields before and after the measurements.
        prior = squares.sum(axis=1) / total + 1e-30
        log_noise = np.log(fit.variance) - 2 * (weights * np.log(units)).sum(axis=1) / total
        log_gain = np.log(prior * np.maximum(fit.inlier_count, 1) / operator.unknowns) - log_noise
        if operator.complex_field:
            log_gain -= np.log(2)
        occam = operator.unknowns / 2 * (1 + np.logaddexp(0, log_gain))
        repeats = operator.distinct_share
        self.evidence = repeats * _log_likelihood_ratio(fit, units) - occam

        spare = repeats * fit.inlier_count - operator.unknowns
        inflation = (4 if operator.complex_signal else 1) * operator.rows / np.maximum(spare, 0.5)
        unit_error = (fit.unbalanced or operator).relative_error(fit.estimate)
        self.expected_error = np.sqrt(fit.variance * inflation) * unit_error
        self.outliers = _clear_outliers(fit)
        self.outlier_fraction = self.outliers.sum(axis=1) / np.maximum(data.measured_count, 1)

        self.residual_counts = _residual_counts(fit)
        self.overdetermined = spare > 0.9
        self.explained = self.evidence > _LEAST_EVIDENCE
        self.exact = (self.noise_level < _EXACT_NOISE) & (self.expected_error < _EXACT_ERROR)
        if not operator.mixing:
            self.exact &= self.is_noiseless
            # Any estimate explains which pixels are dark, so the bright ones must agree as well.
            light = layout.sample(np.broadcast_to(brightness(data), data.bins.shape)) ** 2
            light = light * (data.sample_bins >= FIRST_VALUE)
            self.explained &= (weights * light).sum(axis=1) > _LEAST_SUPPORT * light.sum(axis=1)
            self.explained &= self.noise_level < _MOST_LOCAL_NOISE
        self.precise = self.expected_error < _LARGEST_ERROR
        self.pinned = np.array(list(map(operator.is_pinned_by, fit.weights > 0.5, fit.estimate)))
        self.unrivalled, self.reproduced = np.ones((2, len(data)), bool)
        finite = np.isfinite(self.estimate).all(axis=1) & np.isfinite(self.evidence)
        self.estimate[~finite], self.evidence[~finite] = 0, -np.inf
        self.explained &= finite

    @property
    def is_noiseless(self) -> Array:
        return self.noise_level < _EXACT_LOCAL_NOISE

    @property
    def verdict(self) -> Array:
        trusted = self.overdetermined & self.explained & self.precise
        trusted &= self.pinned & self.unrivalled & self.reproduced & (self.mistaken_power is None)
        return np.where(trusted, np.where(self.exact, EXACT, NOISY), UNRELIABLE)

    def adopt_better(self, rows: Array, other: "Judgement") -> Array:
        """Replace the given rows by those of `other` that have more evidence, and say which."""
        better = other.evidence > self.evidence[rows]
        self.put(rows[better], other.take(better))
        return better


def _log_likelihood_ratio(fit: InlierFit, units: Array) -> Array:
    """Of the fitted mixture to a plain histogram, over the plausible amplitudes."""
    data, model = fit.data, fit.outliers
    bins = data.sample_bins.astype(np.intp)
    deviation = np.sqrt(fit.variances_at(data.layout.sample(fit.predicted))) / units
    deviations = np.minimum(data.sample_residuals(fit.predicted) / deviation, 30)
    inlier = np.exp(-0.5 * deviations**2) / (np.sqrt(2 * np.pi) * deviation)
    mixture = (1 - model.fraction)[:, None] * inlier * BIN_WIDTHS[bins]
    places = bins + BINS * np.arange(len(bins))[:, None]
    mixture += model.mass.take(places)
    histogram = (model.counts / model.total).take(places)
    ratios = np.where(bins >= FIRST_VALUE, np.log(mixture / histogram), 0)
    return ratios.sum(axis=1) * data.value_counts.sum(axis=1) / model.total[:, 0]


def _residual_counts(fit: InlierFit) -> Array:
    """A histogram of the sampled residuals, over the typical amplitude, by RESIDUAL_EDGES."""
    data, bins = fit.data, len(RESIDUAL_EDGES) - 1
    logs = np.log10(data.sample_residuals(fit.predicted).astype(np.float32) + np.float32(1e-20))
    places = np.fmin(np.fmax(4 * (logs - RESIDUAL_EDGES[0]), 0), bins - 1).astype(np.uint8)
    counts = np.zeros((len(data), bins))
    kernels.basic.tally(places, (data.sample_bins != UNMEASURED).astype(np.float32), counts)
    return counts


def _clear_outliers(fit: InlierFit) -> Array:
    """Improbable inliers, except those such as a dark dead pixel that happen to be right."""
    data, outliers = fit.data, fit.weights < 0.5
    for first in range(0, data.operator.rows, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        fields = fit.predicted[:, rows]
        residuals = np.abs(np.abs(fields) - data.amplitudes[:, rows])
        if fit.unbalanced:
            residuals *= fit.units[rows]
        limit = np.maximum(_CLEAR_DEVIATIONS * np.sqrt(fit.variances_at(fields)), _EXACT_NOISE)
        outliers[:, rows] &= (residuals > limit) & (data.bins[:, rows] != UNMEASURED)
    return outliers
