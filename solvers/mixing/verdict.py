"""Whether to trust an estimate, judged from the measurements alone."""

import numpy as np

from solvers import kernels
from solvers.measurements import FIRST_VALUE
from solvers.mixing.finish import InlierFit
from solvers.mixing.weights import brightness
from solvers.runtime.arrays import Array, Batched

EXACT, NOISY, UNRELIABLE = 0, 1, 2
VERDICTS = ("exact", "noisy", "unreliable")
RESIDUAL_EDGES = np.arange(-12, 3.1, 0.25)  # powers of ten

_EXACT_NOISE, _EXACT_ERROR = 1e-5, 2e-5
_EXACT_LOCAL_NOISE = 1e-7  # local measurements can hide an error a thousand times their residual
_LARGEST_ERROR = 0.3
_LEAST_EVIDENCE = 3.0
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

        sizes, amplitudes = np.abs(layout.sample(fit.predicted)), layout.sample(data.amplitudes)
        weights, bins, units = layout.sample(fit.weights), data.sample_bins, fit.sample_units()
        unknowns, is_complex = operator.unknowns, operator.complex_field
        self.noise_level, penalty = kernels.judging.noise_and_penalty(
            weights, amplitudes, bins, units, fit.variance, fit.inlier_count, unknowns, is_complex
        )
        (floors, growths), repeats = fit.variance_terms, operator.distinct_share
        ratio = kernels.judging.log_likelihood_ratios(
            sizes, amplitudes, bins, units, floors, growths, *fit.outliers.tables
        )
        self.evidence = repeats * ratio * self.plausible_count - penalty

        spare = repeats * fit.inlier_count - unknowns
        inflation = (4 if operator.complex_signal else 1) * operator.rows / np.maximum(spare, 0.5)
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
        layout.run(
            kernels.judging.clear_outliers, [*inputs, self.outliers], fit.units, _EXACT_NOISE
        )
        self.outlier_fraction = self.outliers.sum(axis=1) / np.maximum(data.measured_count, 1)

        self.residual_counts = kernels.judging.residual_counts(
            sizes, amplitudes, bins, RESIDUAL_EDGES
        )
        self.overdetermined = spare > 0.9
        self.explained = self.evidence > _LEAST_EVIDENCE
        self.exact = (self.noise_level < _EXACT_NOISE) & (self.expected_error < _EXACT_ERROR)
        if not operator.mixing:
            self.exact &= self.is_noiseless
            # Any estimate explains which pixels are dark, so the bright ones must agree as well.
            light = layout.sample(np.broadcast_to(brightness(data), data.bins.shape)) ** 2
            light = light * (bins >= FIRST_VALUE)
            self.explained &= (weights * light).sum(axis=1) > _LEAST_SUPPORT * light.sum(axis=1)
            self.explained &= self.noise_level < _MOST_LOCAL_NOISE
        self.precise = self.expected_error < _LARGEST_ERROR
        self.pinned = np.array(list(map(operator.is_pinned_by, fit.weights > 0.5, fit.estimate)))
        self.unrivalled, self.reproduced = np.ones((2, len(data)), bool)
        finite = np.isfinite(self.estimate).all(axis=1) & np.isfinite(self.evidence)
        if np.count_nonzero(finite) < len(finite):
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
