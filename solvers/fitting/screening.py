"""Finding values that are plainly not data, before anything is known of the signal."""

import numpy as np

from solvers.runtime.arrays import Array

_LEAST_REPEATS = 4
_MOST_STUCK_LEVELS = 3
_EXCESS_OVER_NEIGHBOURS = 6


def stuck_values(sample: Array) -> Array:
    """Positive values that repeat far too often, as those of saturated and stuck pixels do.

    Photon counts and quantised data repeat too, but at many levels that are all alike.
    """
    positive = sample[sample > 0]
    values, counts = np.unique(positive, return_counts=True)
    repeated = counts >= _LEAST_REPEATS
    values, counts = values[repeated], counts[repeated]
    stuck = counts >= len(sample) // 500
    if len(values) > _MOST_STUCK_LEVELS or counts.sum() > 0.7 * len(positive):
        padded = np.pad(
            counts, 2, constant_values=_LEAST_REPEATS if len(values) > 2 else len(sample)
        )
        neighbours = np.max([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
        stuck &= counts > _EXCESS_OVER_NEIGHBOURS * neighbours
    return values[stuck]


def is_clipped_at(level: float, values: Array) -> bool:
    """Whether the values end at this level, rather than one pixel sticking at it."""
    just_below = np.count_nonzero((values < level) & (values > level / 1.3))
    just_above = np.count_nonzero((values > level) & (values / 1.3 < level))
    return bool(just_below > 0.03 * len(values) and just_above < 0.3 * just_below)


def photon_amplitude(sample: Array) -> float:
    """The amplitude of one photon, if the lowest intensities are one, two and three; else 0."""
    values, counts = np.unique(sample[sample > 0], return_counts=True)
    levels = values[counts >= _LEAST_REPEATS][:3]
    is_counts = len(levels) == 3 and np.allclose((levels / levels[0]) ** 2, (1, 2, 3), rtol=1e-3)
    return float(levels[0]) if is_counts else 0.0


def has_repeats(samples: Array) -> Array:
    """Whether each row is worth passing to `stuck_values`."""
    ordered, reach = np.sort(samples, axis=1), _LEAST_REPEATS - 1
    return ((ordered[:, reach:] == ordered[:, :-reach]) & (ordered[:, reach:] > 0)).any(axis=1)


def typical_amplitude(samples: Array, plausible: Array) -> Array:
    """Each row's median, once values far above it are set aside; 1 for a row with none."""
    ordered, rows = np.sort(np.where(plausible, samples, np.nan), axis=1), np.arange(len(samples))
    medians = ordered[rows, plausible.sum(axis=1) // 2]
    for _ in range(3):
        medians = ordered[rows, (ordered / 6 < medians[:, None]).sum(axis=1) // 2]
    return np.where(medians < np.inf, medians, 1.0)
