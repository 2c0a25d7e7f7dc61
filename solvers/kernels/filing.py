"""First looks at the amplitudes. Each row of the arguments is one problem."""

import numpy as np

from solvers.kernels.compiled import bookkeeping, kernel
from solvers.measurements import BINS, FIRST_VALUE, LOWEST_HALF_OCTAVE, NOT_POSITIVE, UNMEASURED
from solvers.runtime.arrays import Array


@bookkeeping
def has_repeats(ordered: Array, times: int) -> Array:
    """Whether a positive value occurs that often in a sorted row."""
    found = np.zeros(len(ordered), np.bool_)
    for row in range(len(ordered)):
        for i in range(ordered.shape[1] - times + 1):
            found[row] |= 0 < ordered[row, i] == ordered[row, i + times - 1]
    return found


@bookkeeping
def trimmed_medians(ordered: Array) -> Array:
    """Of sorted positive rows that are filled up with NaN; 1 where there is no finite median."""
    medians = np.empty(len(ordered))
    for row in range(len(ordered)):
        median = np.nan
        for trimmed in range(4):
            kept = 0
            for value in ordered[row]:
                kept += value / 6 < median if trimmed else value == value
            median = ordered[row, kept // 2]
        medians[row] = median if median < np.inf else 1.0
    return medians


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
