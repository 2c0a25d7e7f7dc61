"""An image on any grid, as the estimate that a user gets."""

import numpy as np
from scipy import fft

from solvers.imaging.pattern.alignment import aligned, shifted
from solvers.imaging.pattern.centre import circular_moments, wrapped
from solvers.imaging.pattern.constraints import places_about
from solvers.imaging.pattern.grids import Shape, mirrored, resampled, resampled_mask, widened
from solvers.runtime.arrays import Array, phase

_CLEARLY_OFF_CENTRE = 2.5


def enlarged(image: Array, shape: Shape, limit: Array | None) -> Array:
    """On the pattern's own grid, and zero outside its support."""
    if image.shape != shape:
        image = resampled(image, shape) * widened(resampled_mask(image != 0, shape))
    return image if limit is None else image * limit


def levelled(image: Array, stated: Array) -> tuple[Array, Array]:
    """A complex object about the stated centre, or that of its light if that is clearly elsewhere.

    Both `stated` and the centre that is given back count from the one that the image has.
    """
    spectrum = fft.fftn(image)
    offset = wrapped(circular_moments(np.abs(spectrum) ** 2)[0], np.array(image.shape))
    is_near = np.abs(wrapped(offset - stated, np.array(image.shape))).max() < _CLEARLY_OFF_CENTRE
    offset = stated if is_near else offset.round()
    spectrum = np.roll(spectrum, -offset.astype(int), range(image.ndim))
    return fft.ifftn(spectrum) * (image != 0), offset


def posed(image: Array, guess: Array | None, is_smooth: bool) -> Array:
    """Placed on the guess; or else in the middle, as the twin that any seed would choose."""
    shape, axes = np.array(image.shape), range(image.ndim)
    if guess is not None:
        target = aligned(image, guess)[0]
        twins = image, mirrored(image).conj()
        overlaps = [np.abs(fft.ifftn(fft.fftn(target) * fft.fftn(t).conj())) for t in twins]
        twin, *offsets = np.unravel_index(np.argmax(overlaps), (2, *shape))
        return np.roll(twins[twin], offsets, axes)
    if _handedness(image) < 0:
        image = mirrored(image).conj()
    offsets = shape // 2 - circular_moments(np.abs(image) ** 2)[0]
    image = np.roll(image, offsets.round().astype(int), axes)
    if not is_smooth:  # a part of a pixel would make sharp edges ring
        return image
    return fft.ifftn(shifted(fft.fftn(image), offsets - offsets.round())) * (image != 0)


def turned(image: Array, guess: Array | None) -> Array:
    """With the guess's overall phase, or else a positive mean."""
    overlap = image.sum().conj() if guess is None else np.vdot(image, guess)
    return image * phase(np.array(overlap))


def _handedness(image: Array) -> float:
    """Changes sign with the twin: the skew of the light, and the curvature of the phase."""
    power = np.abs(image) ** 2
    total, handedness = power.sum(dtype=float) + 1e-300, 0.0
    for axis, places in enumerate(places_about(power)):
        places = places - (power * places).sum() / total
        places = places / (np.sqrt((power * places**2).sum() / total) + 1e-30)
        slopes = (image.conj() * (np.roll(image, -1, axis) - np.roll(image, 1, axis))).imag
        width = circular_moments(power)[1][axis]
        handedness += ((power * places**3).sum() + width * (slopes * places).sum()) / total
    return handedness
