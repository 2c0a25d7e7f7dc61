"""Measured amplitudes, in the units and layout that the solvers work in."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from solvers import kernels, screening
from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, Batched, as_reals, is_single, ranked
from solvers.runtime.threads import over_rows

# Each amplitude is filed in a bin. From FIRST_VALUE on, a bin spans half an octave.
UNMEASURED, STUCK, NOT_POSITIVE, FIRST_VALUE, BINS = 0, 1, 2, 3, 32
LOWEST_HALF_OCTAVE = 2 * (127 - 7)  # the top nine bits of the float32 2^-7
_EDGES = ((LOWEST_HALF_OCTAVE + np.arange(BINS - FIRST_VALUE + 1)) << 22).astype(np.int32)
BIN_WIDTHS = np.r_[np.ones(FIRST_VALUE), np.diff(np.r_[0, _EDGES.view(np.float32)[1:]])]

_LARGEST = 1e12  # keeps squares within single precision; beyond it, one outlier is like another
_SAMPLE_SIZE = 1 << 14
_SHORTEST_FRAME = 64


class Layout:
    """What the problems of a batch share: the operator, its frames, and a sample of its rows."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.frames = operator.frames if operator.rows >= _SHORTEST_FRAME * operator.frames else 1
        self.frame_length = operator.rows // self.frames
        self.ones = np.ones(self.frame_length, np.float32)
        weights = operator.row_weights
        #: Takes an amplitude of a balanced operator back to the caller's units.
        self.units = self.ones if weights is None else (1 / weights).astype(np.float32)
        self.sample_rows = _sample_rows(operator.rows)

    def sample(self, values: Array) -> Array:
        """Enough columns for a median or a histogram."""
        return values if self.sample_rows is None else values.take(self.sample_rows, axis=1)

    def run(self, loop: Callable[..., None], arrays: list[Array], *shared: Any) -> None:
        """Run a kernel over frames. Arrays have the shape (batch, rows) or (batch, frames, any)."""
        count = len(arrays[0]) * self.frames
        over_rows(loop, [array.reshape(count, -1) for array in arrays], *shared)

    def per_frame(self, *values: Array, dtype: Any = np.float64) -> Array:
        """Lay out numbers that hold for a whole problem as a kernel's argument."""
        table = np.empty((len(values[0]), self.frames, len(values)), dtype)
        for column, value in enumerate(values):
            table[:, :, column] = value[:, None]
        return table

    def sums(self, batch: int, count: int) -> Array:
        return np.empty((batch, self.frames, count))

    def blend(self, factors: Array, *terms: Array) -> None:
        """The first of two or three terms becomes their sum, by each problem's row of factors."""
        reals = list(map(as_reals, terms))
        factors = factors.astype(reals[0].dtype).repeat(self.frames, axis=0)
        loop = kernels.basic.blend if len(terms) == 2 else kernels.basic.blend_three
        self.run(loop, [*reals, factors])


@functools.lru_cache(maxsize=8)
def _sample_rows(rows: int) -> Array | None:
    if rows <= _SAMPLE_SIZE:
        return None
    # One row from each stretch: a fixed stride could fall on one detector column only.
    offsets = np.random.default_rng(0x5EED).random(_SAMPLE_SIZE)
    return ((np.arange(_SAMPLE_SIZE) + offsets) * (rows / _SAMPLE_SIZE)).astype(np.intp)


class Measurements(Batched):
    """Amplitudes over their typical size, so that inlier fields have a variance near 1.

    NaN means not measured, and +infinity saturated at a level that the other values show.
    """

    def __init__(self, operator: Operator, amplitudes: Array) -> None:
        self.layout = layout = Layout(operator)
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
        self.bins = kernels.filing.value_bins(self.single.view(np.int32))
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
        self.measured_count, self.value_counts = kernels.filing.census(by_frame)
        self.sample_amplitudes, self.sample_bins = map(layout.sample, (self.single, self.bins))
        self.histogram = np.zeros((batch, BINS))
        kernels.basic.tally(self.sample_bins, np.ones_like(self.sample_amplitudes), self.histogram)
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
        layout.run(
            kernels.basic.misfit, [predicted, self.like(predicted), self.bins, sums], layout.units
        )
        return sums.sum(axis=(1, 2)) * self.objective_unit
