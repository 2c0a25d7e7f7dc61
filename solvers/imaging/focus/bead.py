"""What the frames say of a point source before any fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from solvers.imaging.census import LOST_RATIO
from solvers.imaging.focus.aperture import Aperture
from solvers.imaging.focus.stack import Stack
from solvers.imaging.statistics import filled
from solvers.runtime.arrays import Array

_RING = 3  # pixels


@dataclass(frozen=True)
class Bead:
    #: In pixels, and as a stated defocus.
    centre: Array
    focus: float
    #: The radius, in pixels, beyond which its light is far below the noise.
    reach: float
    background: Array
    #: In a whole frame.
    power: float
    lost: Array

    @classmethod
    def of(cls, stack: Stack, aperture: Aperture, defocus: Array) -> Self:
        images, shape = stack.calmed(), np.array(aperture.shape)
        spot = float((shape / aperture.radii).max()) / 2  # about the radius of a perfect focus
        ground = ndimage.uniform_filter(np.median(images, axis=0), 7, mode="wrap")
        background = np.full(ground.shape, max(float(np.quantile(ground, 0.25)), 0))
        lights = ndimage.gaussian_filter(images, (0, spot / 2, spot / 2), mode="wrap") - background
        # Where it is bright in several frames, which no cosmic ray is.
        total = np.sort(lights, axis=0)[: max(len(lights) - 1, 1)].sum(axis=0)
        peak = np.array(np.unravel_index(total.argmax(), total.shape))
        offsets = np.ix_(
            *((np.arange(n) - p + n // 2) % n - n // 2 for n, p in zip(shape, peak, strict=True))
        )
        radii = np.hypot(*offsets)
        heights = np.maximum(lights[:, radii < 4 * spot].max(axis=1), 1e-30)
        focus = float(np.average(defocus, weights=(heights / heights.max()) ** 4))
        reaches = aperture.spread(defocus - focus) + 5 * spot
        if (is_dark := radii > reaches.max()).mean() > 0.25:
            uneven = ndimage.gaussian_filter(np.maximum(filled(ground, is_dark), 0), shape / 24)
            lights, background = lights + (background - uneven), uneven
        powers = np.array(
            [lights[index][radii < reach].sum() for index, reach in enumerate(reaches)]
        )
        power = max(float(np.median(powers)), 1e-9)
        lost = (powers < power / LOST_RATIO) | (powers > power * LOST_RATIO)
        lost &= lost.mean() < 0.5
        weights = np.maximum(total - 0.2 * total.max(), 0) * (radii < 8 * spot) + 1e-30
        centre = peak + [np.sum(weights * offset) / weights.sum() for offset in offsets]
        reach = max(reaches.max(), 2 * _still_radius(stack.detector.roots(images[~lost]), radii))
        return cls(centre, focus, reach, background, power, lost)


def _still_radius(roots: Array, radii: Array) -> float:
    """That of the first ring in which the frames differ by little more than their noise."""
    rings = (radii / _RING).astype(int).ravel()
    counts = np.bincount(rings)
    profile = np.bincount(rings, roots.std(axis=0).ravel()) / np.maximum(counts, 1)
    floor = np.quantile(profile[rings], 0.1)
    return _RING * (1 + float(np.argmax(profile <= 1.25 * floor)))
