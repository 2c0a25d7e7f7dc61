"""Where a pattern has its zero frequency."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from solvers.runtime.arrays import Array

_SYMMETRIC = 0.7
_NEGLIGIBLE_OFFSET = 0.06


@dataclass(frozen=True)
class Centre:
    position: Array
    #: Whether the speckles repeat on opposite sides, as those of a real object do (Friedel's law).
    is_symmetric: bool

    @property
    def pixel(self) -> tuple[int, ...]:
        return tuple(np.floor(self.position + 0.5).astype(int).tolist())


def find_centre(photons: Array, usable: Array, stated: tuple[int, ...], is_real: bool) -> Centre:
    """The point of symmetry, or else the middle of the light. The pattern counts as periodic.

    Without symmetry, a shift of the centre is only a phase ramp on the object. So the stated
    centre stands unless the light is clearly elsewhere.
    """
    values = np.where(usable, np.maximum(photons, 0), 0).astype(np.float32)
    shape = np.array(values.shape)
    middle, width = circular_moments(values)
    position, likeness = _point_of_symmetry(values, usable, middle)
    if likeness > (0.5 if is_real else 1) * _SYMMETRIC:
        whole = position.round()
        position = np.where(np.abs(position - whole) < _NEGLIGIBLE_OFFSET, whole, position)
        return Centre(position, True)
    for usual in (np.array(stated), shape // 2, 0 * shape):
        if (np.abs(wrapped(middle - usual, shape)) < np.maximum(0.5 * width, 1.5)).all():
            return Centre(usual.astype(float), False)
    return Centre(middle.round() % shape, False)


def wrapped(offsets: Array, shape: Array | int) -> Array:
    return (offsets + shape / 2) % shape - shape / 2


def circular_moments(weights: Array) -> tuple[Array, Array]:
    """The mean position and the deviation along each axis of a periodic array."""
    means, deviations = [], []
    for axis, side in enumerate(weights.shape):
        profile = np.moveaxis(weights, axis, 0).reshape(side, -1).sum(axis=1, dtype=float) + 1e-300
        places = np.arange(side)
        mean = np.angle(profile @ np.exp(2j * np.pi * places / side)) * side / (2 * np.pi) % side
        means.append(mean)
        deviations.append(np.average(wrapped(places - mean, side) ** 2, weights=profile) ** 0.5)
    return np.array(means), np.array(deviations)


def _point_of_symmetry(values: Array, usable: Array, middle: Array) -> tuple[Array, float]:
    """The point near `middle` about which the speckles correlate best, and how well they do."""
    shape, mask = np.array(values.shape), usable.astype(np.float32)
    levels = np.sqrt(np.sqrt(values + 1))
    total, weight = (ndimage.gaussian_filter(v, 2, mode="wrap") for v in (levels * mask, mask))
    speckles = (levels - total / np.maximum(weight, 1e-3)) * mask
    # Where there is only noise, nothing repeats.
    mask *= total > 1.6 * weight
    speckles = np.tanh(4 * speckles * weight / (total + 1e-9)) * mask  # so that no outlier rules
    spectrum = fft.rfftn(speckles)
    product = fft.irfftn(spectrum**2, values.shape)
    power = fft.irfftn(fft.rfftn(speckles**2) * fft.rfftn(mask), values.shape)
    likeness = product / np.maximum(power, 0.3 * power.max() + 1e-20)
    peak = np.array(np.unravel_index(likeness.argmax(), values.shape))
    doubled = peak.astype(float)
    for axis, step in enumerate(np.eye(values.ndim, dtype=int)):
        before, at, after = (likeness[tuple((peak + k * step) % shape)] for k in (-1, 0, 1))
        doubled[axis] += 0.5 * (after - before) / max(2 * at - before - after, 1e-9)
    return middle + wrapped(doubled - 2 * middle, shape) / 2, float(likeness.max())
