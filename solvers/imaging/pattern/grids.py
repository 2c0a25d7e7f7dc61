"""Periodic arrays on coarser and finer grids. Spectra have their zero frequency first."""

import math
from typing import Any

import numpy as np
from scipy import fft, ndimage

from solvers.runtime.arrays import Array

Shape = tuple[int, ...]

_SMALLEST_SIDE = 32


def frequencies(side: int) -> Array:
    return np.rint(fft.fftfreq(side) * side).astype(np.intp)


def band(shape: Shape) -> Any:
    """The index that picks a smaller spectrum's frequencies out of a larger one."""
    return np.ix_(*map(frequencies, shape))


def mirrored(values: Array) -> Array:
    """values[-k] at k."""
    return np.roll(np.flip(values), 1, tuple(range(values.ndim)))


def resampled(image: Array, shape: Shape) -> Array:
    """The image with the same spectrum, as far as both grids reach."""
    if image.shape == shape:
        return image
    shared = band(tuple(map(min, image.shape, shape)))
    spectrum = np.zeros(shape, np.complex64)
    spectrum[shared] = fft.fftn(image, norm="ortho")[shared]
    return fft.ifftn(spectrum, norm="ortho", overwrite_x=True)


def resampled_mask(mask: Array, shape: Shape) -> Array:
    """The pixels of another grid that lie on the mask, or at its edge."""
    if mask.shape == shape:
        return mask
    ratios = np.divide(mask.shape, shape)
    widened = ndimage.maximum_filter(mask, [2 * int(r / 2 + 0.49) + 1 for r in ratios], mode="wrap")
    nearest = (
        np.rint(np.arange(new) * ratio).astype(np.intp) % old
        for new, old, ratio in zip(shape, mask.shape, ratios, strict=True)
    )
    return widened[np.ix_(*nearest)]


def blurred(values: Array, width: float) -> Array:
    return ndimage.gaussian_filter(values, width, mode="wrap", truncate=3)


def widened(mask: Array, pixels: int = 1) -> Array:
    return ndimage.maximum_filter(mask, 2 * pixels + 1, mode="wrap")


def lit_shape(light: Array, share: float) -> Shape:
    """The quick shape of a spectrum that leaves out this share of the light along each axis."""
    sides = []
    for axis, side in enumerate(light.shape):
        profile = np.moveaxis(light, axis, 0).reshape(side, -1).sum(axis=1, dtype=float)
        within = np.bincount(np.abs(frequencies(side)), profile).cumsum()
        reach = int(np.searchsorted(within, (1 - share) * within[-1]))
        quick = _quick(max(2 * reach + 2, _SMALLEST_SIDE))
        sides.append(side if quick > 0.85 * side else quick)
    return tuple(sides)


def shrunk(shape: Shape, most: int) -> Shape:
    """A shape of about the same proportions, and of no more than about `most` entries."""
    ratio = (most / math.prod(shape)) ** (1 / len(shape))
    if ratio > 0.9:
        return shape
    return tuple(min(side, _quick(max(int(0.95 * ratio * side), _SMALLEST_SIDE))) for side in shape)


def ladder(first: Shape, last: Shape) -> list[Shape]:
    """The shapes after the first, each with sides up to about twice those before."""
    ratios = np.divide(last, first)
    count = math.ceil(math.log(ratios.max(), 2.3))
    sides = (np.multiply(first, ratios ** (rung / count)) for rung in range(1, count))
    rungs = [tuple(map(min, map(_quick, rung.astype(int).tolist()), last)) for rung in sides]
    return [*rungs, last][:count]


def _quick(side: int) -> int:
    return 4 * int(fft.next_fast_len(-(-side // 4), real=True))
