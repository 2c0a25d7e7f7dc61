"""Fourier ring and shell correlation of two independent images (van Heel and Schatz, 2005)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from solvers.runtime.arrays import Array

_MOST_RINGS = 48


@dataclass(frozen=True)
class Agreement:
    #: Columns: cycles per pixel, the correlation, and its half-bit threshold.
    curve: Array
    #: The half-period, in pixels, at which the correlation falls below the threshold for good.
    resolution: float


def ring_correlation(first: Array, second: Array, window: Array | None = None) -> Agreement:
    """The images are aligned and have one phase. Only what `window` weighs is compared."""
    share = 1.0
    if window is not None:
        share = float(np.mean(window**2) ** 2 / np.mean(window**4))
        first, second = ((v - np.average(v, weights=window)) * window for v in (first, second))
    a, b = fft.fftn(first).ravel(), fft.fftn(second).ravel()
    count = int(np.clip(min(first.shape) * share**0.5 / 4, 2, _MOST_RINGS))
    radii = np.sqrt(sum(np.ix_(*(fft.fftfreq(side) ** 2 for side in first.shape))))
    rings = np.minimum((np.ravel(radii) * 2 * count).astype(np.intp), count)

    def summed(values: Array | None) -> Array:
        return np.bincount(rings, values, count + 1)[:count]

    power = np.sqrt(summed(np.abs(a) ** 2) * summed(np.abs(b) ** 2))
    correlation = summed((a * b.conj()).real) / (power + 1e-300)
    root = np.sqrt(np.maximum(summed(None) * share, 1))
    threshold = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
    frequencies = (np.arange(count) + 0.5) / (2 * count)
    curve = np.column_stack([frequencies, correlation, threshold])
    return Agreement(curve, 0.5 / _crossing(frequencies, correlation - threshold))


def _crossing(frequencies: Array, margins: Array) -> float:
    """A single ring below the threshold is a dip, as at a zero of the transfer function."""
    below = margins < 0
    falls = np.flatnonzero(below & np.append(below[1:], True))
    if not len(falls):
        return 0.5
    if (ring := falls[0]) == 0:
        return float(frequencies[0])
    share = margins[ring - 1] / (margins[ring - 1] - margins[ring])
    return float(frequencies[ring - 1] + share * (frequencies[ring] - frequencies[ring - 1]))
