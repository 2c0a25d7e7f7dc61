"""The detector: its noise, defects and background, and the residuals to expect in each pixel."""

import copy
from typing import Self

import numpy as np
from scipy import ndimage

from solvers.imaging import noise as noises
from solvers.imaging.frames import Frames
from solvers.imaging.statistics import column_means, filled, local_median, neighbours, quantiles
from solvers.imaging.sweep import REACH
from solvers.runtime.arrays import Array

SURVEYED_FRAMES = 64
_NO_CEILING = 1e13
_FEWEST_FRAMES = 3
_MEDIAN_TO_DEVIATION = 1.48


class Detector:
    """Its images have the shape of a frame. Nothing is changed in place, so copies are cheap."""

    #: Whether its background goes on across opposite edges, as with the beam at [0, 0].
    wraps = True

    def __init__(self, frames: Frames, chosen: Array) -> None:
        """From the chosen frames alone, before anything is fitted."""
        self.shape = shape = frames.shape
        stack = _finite(frames[chosen])
        self.step = noises.reading_step(stack[:: len(stack) // 8 | 1])
        low, middle, upper, high = quantiles(stack, 0.1, 0.5, 0.6, 0.8)
        high = np.minimum(high, upper + 20 * (upper - low + self.step))  # or it is an outlier too
        reach = 3 * (high - low) + 3 * self.step
        calm = np.where((stack <= high + reach) & (stack >= low - reach), stack, np.nan)
        mean = column_means(calm).reshape(shape)
        self.measured = np.isfinite(mean)
        mean = np.maximum(filled(mean, self.measured), 0)
        self.noise = noises.first_noise(calm[:16].reshape(-1, *shape), mean, self.step)
        self.defects = self.measured & self._stand_out(mean, len(stack))
        #: The mean frame, without outliers and with its defects painted over.
        self.typical = filled(mean, self.usable)
        self.ceiling = _saturation(stack[:, self.usable.ravel()], self.step)
        self.background = np.zeros(shape, np.float32)
        spread = quantiles(np.abs(self.roots(stack) - self.roots(middle)), 0.5)[0]
        self._set_scale(spread)

    def copy(self) -> Self:
        return copy.copy(self)

    @property
    def usable(self) -> Array:
        return self.measured & ~self.defects

    @property
    def strictness(self) -> Array:
        return (1 / (REACH * self.scale)).astype(np.float32).ravel()

    def roots(self, intensities: Array) -> Array:
        return np.sqrt(np.maximum(intensities + np.float32(self.noise.offset), 0))

    def residuals(self, measured: Array, predicted: Array) -> Array:
        """NaN where nothing was measured, or both are saturated."""
        residuals = self.roots(_finite(measured)) - self.roots(predicted)
        if self.ceiling < _NO_CEILING:
            residuals[np.minimum(measured, predicted) >= self.ceiling] = np.nan
        return residuals

    def learn_scale(self, measured: Array, predicted: Array, leeways: Array) -> None:
        residuals = self.residuals(measured, predicted) / leeways[:, None]
        self._set_scale(quantiles(np.abs(residuals), 0.5)[0])

    def learn_defects(self, measured: Array, predicted: Array) -> None:
        """A defect is a pixel that disagrees with the fit in the same way in most frames."""
        if len(measured) < _FEWEST_FRAMES:
            return
        low, high = quantiles(self.residuals(measured, predicted), 0.3, 0.7)
        bias = np.maximum(low, -high).reshape(self.shape)
        reach = np.where(self.defects, 1.0, 2.0) * (1 + 3 / len(measured) ** 0.5)
        capped = np.minimum(_finite(measured), 2 * predicted + 3 * self.noise.offset / 0.375)
        seen, due = (column_means(stack).reshape(self.shape) for stack in (capped, predicted))
        is_dark = (seen < 0.15 * due) & (due * len(measured) > 20 * self.noise.offset / 0.375)
        self.defects = self.measured & ((bias > reach * self.scale) | is_dark)

    def learn_noise(self, measured: Array, predicted: Array) -> None:
        if self.noise.counts_photons:
            return
        errors = np.where(self.usable.ravel(), _finite(measured) - predicted, np.nan)
        found = noises.Noise.bounded_by(predicted, errors, self.step)
        if found.gain < self.noise.gain:
            self.noise = found if (measured < 0).any() else noises.settled(found, self.step)

    def learn_background(self, measured: Array, predicted: Array, rate: float) -> None:
        """One Gauss-Newton step towards a smooth image that no frame's light explains."""
        sizes = np.square(self.residuals(measured, predicted) * self.strictness)
        trusted = (sizes < 1) & self.usable.ravel()
        weights = trusted / (predicted + np.float32(self.noise.offset))
        pull = np.where(trusted, weights * (measured - predicted), 0).sum(axis=0)
        weight = weights.sum(axis=0).reshape(self.shape)
        target = weight * self.background + rate * pull.reshape(self.shape)
        self.background = np.maximum(_smoothed(target, weight, self.wraps), 0).astype(np.float32)

    def _set_scale(self, median_residuals: Array) -> None:
        """One scale for all pixels would reject the bright fringes that carry the image."""
        own = filled(median_residuals.reshape(self.shape), self.usable)
        around = local_median(own, 2)
        scale = _MEDIAN_TO_DEVIATION * np.clip(own, around, 1.5 * around)
        self.scale = np.maximum(scale, self.noise.deviation)

    def _stand_out(self, mean: Array, count: int) -> Array:
        """Pixels that are dark amid light, or always far brighter than their neighbours."""
        photon = self.noise.offset / 0.375
        around, near = local_median(mean, 2), neighbours(mean)
        rival = near[..., -3]
        hot = mean > 1.08 * rival + 6 * np.sqrt(photon * (rival + photon) / count)
        hot &= mean - around > 2 * (rival - around)
        hot |= mean > 30 * (around + photon)
        calmed = np.where(hot, around, mean)
        closed = ndimage.grey_closing(calmed, max(min(self.shape) // 4 | 1, 3), mode="wrap")
        dead = (mean < 0.02 * around) & (around * count > 25 * photon)
        dead |= (mean * count < 0.5 * photon + 1e-4 * closed * count) & (
            closed * count > 50 * photon
        )
        return hot | dead


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _smoothed(weighted: Array, weights: Array, wraps: bool) -> Array:
    width, mode = np.array(weights.shape) / 24, "wrap" if wraps else "constant"
    total, weight = (ndimage.gaussian_filter(v, width, mode=mode) for v in (weighted, weights))
    return total / (weight + 1e-6 * weight.mean() + 1e-30)


def _saturation(stack: Array, step: float) -> float:
    """The level at which the readings pile up and end."""
    values = stack[stack > 0]
    if len(values) < 100:
        return _NO_CEILING
    top = np.partition(values, -len(values) // 20)[-len(values) // 20 :]
    levels, counts = np.unique(top, return_counts=True)
    level, count = float(levels[counts.argmax()]), int(counts.max())
    just_below = np.count_nonzero((values < level) & (values >= min(0.99 * level, level - step)))
    is_pile = count > 4 * just_below + 10 and np.count_nonzero(values > level) < 0.5 * count
    return level if is_pile and level > 10 * step else _NO_CEILING
