"""How a detector's noise grows with the light."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solvers.imaging.statistics import neighbours, trimmed_mean_square
from solvers.runtime.arrays import Array

_MOST_SAMPLES, _FEWEST_IN_BIN = 1 << 16, 200
_LEAST_GAIN = 1e-8  # over the brightest pixels: what single precision can follow


@dataclass(frozen=True)
class Noise:
    """The variance of a reading is gain * intensity + read_variance."""

    gain: float
    read_variance: float = 0.0
    counts_photons: bool = False

    @property
    def offset(self) -> float:
        """sqrt(intensity + offset) has the same noise at every level (Anscombe)."""
        return 0.375 * self.gain + self.read_variance / self.gain

    @property
    def deviation(self) -> float:
        """Of that root."""
        return 0.5 * self.gain**0.5

    def variance_of_roots(self, expected: Array) -> Array:
        """Below a count for each pixel, the root varies less."""
        counts = (expected + self.read_variance / self.gain) / self.gain
        return -(self.deviation**2) * np.expm1(-1.27 * np.maximum(counts, 0))

    @classmethod
    def bounded_by(cls, expected: Array, errors: Array, step: float) -> Self:
        """From errors that are the noise or more. `step` is that between readings, if any."""
        stride = expected.size // _MOST_SAMPLES | 1
        expected, errors = expected.ravel()[::stride], errors.ravel()[::stride]
        known = np.isfinite(errors) & np.isfinite(expected)
        expected, errors = np.maximum(expected[known], 0), errors[known]
        if not expected.any():
            return cls(step or 1.0)
        order = np.argsort(expected)
        bins = np.array_split(order, int(np.clip(len(order) // _FEWEST_IN_BIN, 1, 16)))
        # A cluster of stuck pixels would lend its bin a level without the noise of it.
        bins = [
            members[expected[members] <= 10 * expected[members[len(members) * 7 // 10]] + step]
            for members in bins
        ]
        levels = np.array([expected[members].mean() for members in bins], float)
        variances = np.array([trimmed_mean_square(errors[members], 3 * step) for members in bins])
        lit = levels > max(0.05 * step, 1e-30)
        if not levels[-1]:
            return cls(step or 1.0)
        lit[-1] = True
        gain = max(float((variances[lit] / levels[lit]).min()), _LEAST_GAIN * levels[-1])
        read_variance = max(variances[0] - gain * levels[0], 0)
        return cls(gain, min(read_variance, gain * levels[-1]))


def reading_step(values: Array) -> float:
    """The step between readings, if the lowest are its multiples; else 0."""
    levels = np.unique(values[values > 0])[:12]
    if len(levels) < 2:
        return float(levels[0]) if len(levels) else 0.0
    step = float(np.diff(levels, prepend=0).min())
    multiples = levels / step
    is_regular = multiples[-1] < 1e4 and np.abs(multiples - multiples.round()).max() < 0.01
    return step if is_regular else 0.0


def first_noise(frames: Array, typical: Array, step: float) -> Noise:
    """From the frames' finest detail, which is mostly noise. Both are laid out as images."""
    # A stuck pixel is bright, and has no noise.
    errors, expected = frames - typical, np.minimum(typical, 2 * neighbours(typical)[..., -3])
    for axis in (-1, -2):
        if errors.shape[axis] > 2:
            errors = np.diff(errors, 2, axis=axis) / 6**0.5
            expected = np.apply_along_axis(
                np.convolve, axis, expected, [1 / 6, 4 / 6, 1 / 6], "valid"
            )
    noise = Noise.bounded_by(np.broadcast_to(expected, errors.shape), errors, step)
    return settled(noise, step) if not (frames < 0).any() else noise


def settled(noise: Noise, step: float) -> Noise:
    """A counting detector's noise is known exactly."""
    return Noise(step, 0, True) if step and 0.4 < noise.gain / step < 2 else noise
