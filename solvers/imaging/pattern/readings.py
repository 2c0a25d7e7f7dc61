"""A pattern in the terms of the fit: photons, with the zero frequency first."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft, ndimage

from solvers.imaging.noise import reading_step
from solvers.imaging.pattern import faults
from solvers.imaging.pattern.centre import find_centre
from solvers.imaging.pattern.grids import Shape, band, blurred, lit_shape
from solvers.imaging.statistics import filled
from solvers.runtime.arrays import Array

_UNBOUNDED = 1e15
_ORDINARY = 2.5  # in local deviations


class Readings:
    """Each array has one entry for each frequency. Nothing is changed in place."""

    def __init__(
        self,
        intensities: Array,
        stated_centre: tuple[int, ...],
        is_real: bool,
        frames_last: bool = False,
    ) -> None:
        """NaN means not measured, and +infinity saturated."""
        #: The intensity that counts as a photon, and whether the detector really counts them.
        self.unit, self.is_counted = _photon(intensities)
        photons = (intensities / self.unit).clip(-1e20, 1e20).astype(np.float32)
        measured = np.isfinite(intensities)
        photons[~measured] = np.nan
        suspects = faults.suspects(np.moveaxis(photons, -frames_last, 0))
        usable = measured & ~np.moveaxis(suspects, 0, -frames_last)
        self.centre = centre = find_centre(photons, usable, stated_centre, is_real)
        # A sharp central peak looks like a hot pixel.
        peak = np.ix_(
            *(np.arange(c - 1, c + 2) % n for c, n in zip(centre.pixel, usable.shape, strict=True))
        )
        if usable[peak].mean() > 0.5:
            usable[peak] |= photons[peak] < 30 * np.median(photons[peak][usable[peak]])
            usable[peak] &= photons[peak] > 0
        usable &= ~faults.shadow(photons, usable, centre.pixel)
        clipped = faults.saturated(photons, usable) | np.isposinf(intensities)
        usable &= ~clipped
        photons[clipped] = photons[usable].max(initial=0)
        arrays: list[Array] = [np.nan_to_num(photons), measured, usable, clipped]
        self.photons, self.measured, self.usable, self.clipped = (
            np.roll(values, np.negative(centre.pixel), range(values.ndim)) for values in arrays
        )
        #: Unlike their neighbours, but a fit may yet explain them.
        self.doubted = self.measured & ~self.usable & ~self.clipped & (self.photons > 0)

    @property
    def shape(self) -> Shape:
        return self.photons.shape

    def cropped(self, shape: Shape) -> Self:
        part = self._copy()
        for name in ("photons", "measured", "usable", "clipped", "doubted"):
            setattr(part, name, getattr(self, name)[band(shape)])
        return part

    def without(self, left_out: Array) -> Self:
        rest = self._copy()
        rest.usable = self.usable & ~left_out
        return rest

    def as_sent(self, values: Array) -> Array:
        """Back in the detector's layout."""
        return np.roll(values, self.centre.pixel, range(values.ndim))

    def outliers_with(self, fitted: Array) -> Array:
        """The outliers of a fit on a smaller grid, and beyond that grid the suspects."""
        outliers = self.measured & ~self.usable & ~self.clipped
        outliers[band(fitted.shape)] = fitted
        return outliers

    def local_scales(self, residuals: Array, least: float) -> Array:
        """The deviation of the residuals around each pixel, or `least` if that is more."""
        # A mean of roots is nearly as deaf to outliers as a median, and far quicker.
        sizes, counted = np.abs(residuals), self.usable
        for _ in range(2):  # else the track of a cosmic ray would vouch for itself
            typical = _local_mean(np.sqrt(sizes) * counted) / (_local_mean(counted) + 1e-3)
            scales = np.maximum(1.5 * typical**2, np.float32(least))
            counted = self.usable & (sizes < _ORDINARY * scales)
        return scales

    def misfit(self, image: Array) -> float:
        """The paper's loss, mean | |A x| - b |, in the caller's units."""
        gaps = np.abs(fft.fftn(image, norm="ortho")) - np.sqrt(np.maximum(self.photons, 0))
        total = np.abs(gaps).sum(where=self.usable, dtype=float)
        return float(total / max(self.usable.sum(), 1) * self.unit**0.5)

    def lit_shape(self, left_out: float) -> Shape:
        """The frequencies at which the light stands clear of the noise."""
        level = self.envelope(1.5)
        floor = 2 * min(float(np.median(level)), 0.5)
        return lit_shape(np.sqrt(np.maximum(level - floor - 0.5, 0)), left_out)

    def envelope(self, width: float) -> Array:
        """The light around each pixel."""
        usable = self.usable.astype(np.float32)
        weight = blurred(usable, width)
        return filled(blurred(self.photons * usable, width) / (weight + 1e-9), weight > 0.02)

    def bounds(self) -> tuple[Array, Array]:
        """The least and the largest amplitude of each pixel: equal where it is usable.

        A gap amid faint light hides no bright spot. What a beamstop hides has no limit.
        """
        amplitudes = np.sqrt(np.maximum(self.photons, 0))
        around = filled(
            ndimage.maximum_filter(amplitudes * self.usable, 5, mode="wrap"), self.usable
        )
        ceiling = np.where(self.clipped | (around > 0.1 * around.max()), _UNBOUNDED, 2 * around + 1)
        ceiling[_central_hole(self.usable)] = _UNBOUNDED
        least = amplitudes * (self.usable | self.clipped)
        return least, np.where(self.usable, amplitudes, ceiling).astype(np.float32)

    @cached_property
    def autocorrelation(self) -> Array:
        """Its magnitude. The gaps are painted over, since their edges would ring through it."""
        return np.abs(fft.ifftn(np.where(self.usable, self.photons, self.envelope(1))))

    def _copy(self) -> Self:
        other = copy.copy(self)
        vars(other).pop("autocorrelation", None)
        return other


def _local_mean(values: Array) -> Array:
    return ndimage.uniform_filter(values, (3, 5, 5)[-values.ndim :], np.float32, "wrap")


def _central_hole(usable: Array) -> Array:
    """The pixels that are closer to the centre than all but a few usable ones, and their rim."""
    radii = np.sqrt(sum(np.ix_(*(fft.fftfreq(side, 1 / side) ** 2 for side in usable.shape))))
    return radii < np.sort(radii[usable])[:20].max(initial=0) + 1


def _photon(intensities: Array) -> tuple[float, bool]:
    """The step between counts; or else the noise of dark pixels, or the level of the dimmest."""
    values = intensities[np.isfinite(intensities)]
    values = values[:: len(values) >> 18 | 1].astype(float)
    lit, negative = values[values > 0], values[values < 0]
    if not len(lit):
        return 1.0, False
    least = 1e-12 * float(np.quantile(lit, 0.99))
    if len(negative) > 0.01 * len(values):
        return max(-1.5 * float(np.median(negative)), least), False
    if step := reading_step(values):
        return step, True
    return max(float(np.quantile(lit, 0.02)), least), False
