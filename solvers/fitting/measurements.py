"""Measured amplitudes, in the units and layout that the solvers work in."""

import copy
import functools
from typing import Self

import numpy as np

from solvers.fitting import screening
from solvers.fitting.layout import Layout
from solvers.fitting.prior import NO_PRIOR, Prior
from solvers.fitting.tuning import Tuning
from solvers.operators.base import Operator
from solvers.runtime.arithmetic import ZERO, magnitude
from solvers.runtime.arrays import Array, Batched, is_single, ranked
from solvers.runtime.compiled import kernel
from solvers.runtime.monitor import Snapshot

# Each amplitude is filed in a bin. From FIRST_VALUE on, a bin spans half an octave.
UNMEASURED, STUCK, NOT_POSITIVE, FIRST_VALUE, BINS = 0, 1, 2, 3, 32
LOWEST_HALF_OCTAVE = 2 * (127 - 7)  # the top nine bits of the float32 2^-7
_EDGES = ((LOWEST_HALF_OCTAVE + np.arange(BINS - FIRST_VALUE + 1)) << 22).astype(np.int32)
BIN_WIDTHS = np.r_[np.ones(FIRST_VALUE), np.diff(np.r_[0, _EDGES.view(np.float32)[1:]])]

_LARGEST = 1e12  # keeps squares within single precision; beyond it, one outlier is like another


class Measurements(Batched):
    """Amplitudes over their typical size, so that inlier fields have a variance near 1.

    NaN means not measured, and +infinity saturated at a level that the other values show.
    """

    def __init__(
        self, operator: Operator, amplitudes: Array, tuning: Tuning, prior: Prior = NO_PRIOR
    ) -> None:
        self.layout = layout = Layout(operator)
        self.tuning, self.prior = tuning, prior
        self.problems = np.arange(len(amplitudes))
        #: Marks saturated entries, whose amplitude is then the level. None if there are none.
        self.clipped: Array | None = None
        sample = layout.sample(amplitudes).astype(np.float64, order="C")
        sample[~(sample > -np.inf)] = 0
        plausible = sample > 0
        stuck, photon = {}, np.zeros(len(amplitudes))
        for row in screening.has_repeats(sample).nonzero()[0].tolist():
            photon[row] = screening.photon_amplitude(sample[row])
            values = screening.stuck_values(sample[row])
            if (
                np.mean(plausible[row] & ~np.isin(sample[row], values)) * operator.rows
                > operator.unknowns
            ):
                stuck[row] = values
                for value in values[np.isfinite(values)]:
                    if screening.is_clipped_at(value, sample[row]):
                        self._mark_clipped(row, amplitudes[row] == value)
                    else:
                        plausible[row] &= sample[row] != value
        weights = operator.row_weights
        weighted = sample if weights is None else sample * layout.sample(weights[None])
        median_of_unit_field = 0.8326 if operator.complex_field else 0.6745
        self.scale = screening.typical_amplitude(weighted, plausible) / median_of_unit_field
        #: Counts have a variance near 1/4. A fit to a few of their levels must not claim less.
        self.least_variance = np.maximum(
            0.15 * (photon / self.scale) ** 2 * (weights is None), 1e-28
        )

        self.amplitudes = np.divide(amplitudes, self.scale[:, None], order="C", dtype=np.float64)
        unmeasured = ~np.isfinite(amplitudes)
        self.amplitudes[unmeasured] = 0
        for row in (sample == np.inf).any(axis=1).nonzero()[0].tolist():
            level = ranked(sample[row, None], np.isfinite(sample[row, None]), 0.99)[0]
            self._mark_clipped(row, saturated := np.isposinf(amplitudes[row]))
            self.amplitudes[row, saturated] = level / self.scale[row]
        if weights is not None:
            self.amplitudes *= weights
        self.amplitudes.clip(-_LARGEST, _LARGEST, out=self.amplitudes)
        self.bins = value_bins(self.single.view(np.int32))
        for row, values in stuck.items():
            self.bins[row, np.isin(amplitudes[row], values)] = STUCK
        self.bins[unmeasured] = UNMEASURED
        self._count()

    def _mark_clipped(self, row: int, entries: Array) -> None:
        if self.clipped is None:
            self.clipped = np.zeros((len(self), len(entries)), bool)
        self.clipped[row] |= entries

    def _count(self) -> None:
        layout, batch = self.layout, len(self.bins)
        by_frame = self.bins.reshape(batch, layout.frames, -1)
        self.measured_count, self.value_counts = census(by_frame)
        self.sample_amplitudes, self.sample_bins = map(layout.sample, (self.single, self.bins))
        self.histogram = np.zeros((batch, BINS))
        tally(self.sample_bins, np.ones_like(self.sample_amplitudes), self.histogram)
        self.objective_unit = self.scale / np.maximum(self.measured_count, 1)

    @property
    def operator(self) -> Operator:
        return self.layout.operator

    @functools.cached_property
    def single(self) -> Array:
        return self.amplitudes.astype(np.float32)

    def free_single(self) -> None:
        """For a stage that works in double precision, and needs the room."""
        vars(self).pop("single", None)

    def __len__(self) -> int:
        return len(self.problems)

    def put(self, rows: Array, part: Self) -> None:
        """Measurements never change, so there is nothing to write back."""

    def without(self, left_out: Array) -> Self:
        rest = copy.copy(self)
        rest.bins = self.bins * ~left_out
        rest.clipped = None
        rest._count()
        return rest

    def like(self, fields: Array) -> Array:
        """The amplitudes in the precision of `fields`."""
        return self.single if is_single(fields) else self.amplitudes

    def sample_residuals(self, predicted: Array) -> Array:
        amplitudes = self.sample_amplitudes
        if not is_single(predicted):
            amplitudes = self.layout.sample(self.amplitudes)
        return np.abs(np.abs(self.layout.sample(predicted)) - amplitudes)

    def objective(self, predicted: Array) -> Array:
        """The paper's loss, mean | |A x| - b |, in the caller's units."""
        layout, sums = self.layout, self.layout.sums(len(self), 1)
        layout.run(misfit, [predicted, self.like(predicted), self.bins, sums], layout.units)
        return sums.sum(axis=(1, 2)) * self.objective_unit

    def snapshot(self, estimate: Array) -> Snapshot:
        probe = getattr(self.operator, "probe", None)
        signals = self.prior.placed(self.prior.imposed(estimate) * self.scale[:, None])
        return Snapshot(signals, probe, problems=self.problems)


@kernel
def value_bins(bits: Array) -> Array:
    """The bin of each single-precision amplitude, from its bits as an integer."""
    bins = np.empty(bits.shape, np.uint8)
    for row in range(bits.shape[0]):
        for i in range(bits.shape[1]):
            k = FIRST_VALUE + max((bits[row, i] >> 22) - LOWEST_HALF_OCTAVE, 0)
            bins[row, i] = min(k, BINS - 1) if bits[row, i] > 0 else NOT_POSITIVE
    return bins


@kernel
def census(bins: Array) -> tuple[Array, Array]:
    """From bins by problem and frame: each problem's measured entries, and each frame's values."""
    measured, values = np.zeros(len(bins), np.int64), np.zeros(bins.shape[:2], np.int64)
    for row in range(bins.shape[0]):
        for frame in range(bins.shape[1]):
            present = plausible = 0
            for i in range(bins.shape[2]):
                present += bins[row, frame, i] != UNMEASURED
                plausible += bins[row, frame, i] >= FIRST_VALUE
            measured[row], values[row, frame] = measured[row] + present, plausible
    return measured, values


@kernel
def tally(bins: Array, weights: Array, totals: Array) -> None:
    """Add up the weights that fall in each bin."""
    for row in range(bins.shape[0]):
        for i in range(bins.shape[1]):
            totals[row, np.uintp(bins[row, i])] += weights[row, i]


@kernel
def misfit(predicted: Array, amplitudes: Array, bins: Array, sums: Array, units: Array) -> None:
    """Sum | |predicted| - amplitudes | * units over the measured entries."""
    for row in range(predicted.shape[0]):
        total = 0.0
        for i in range(predicted.shape[1]):
            residual = abs(magnitude(predicted[row, i]) - amplitudes[row, i]) * units[i]
            total += np.float64(residual if bins[row, i] else ZERO)
        sums[row, 0] = total
