"""What simulated instruments share: a sample, a detector with faults, and an image's error."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Exposure:
    readings: Array
    #: True at the dead, hot and covered pixels.
    defects: Array
    lost_frames: list[int]


@dataclass(frozen=True)
class Camera:
    """By default it counts photons, and has no faults."""

    gain: float = 1.0
    read_noise: float = 0.0
    #: The share of pixels that are dead or hot. Cosmic rays and lost frames come with them.
    faults: float = 0.0
    #: The radius of a beamstop in the middle, in pixels.
    beamstop: float = 0.0
    #: The share of readings that are clipped.
    saturated: float = 0.0

    def expose(self, light: Array, random: np.random.Generator) -> Exposure:
        """`light` is a stack of frames, in photons."""
        shape, counts = light.shape[1:], random.poisson(light).astype(np.float32)
        bright = np.quantile(counts, 0.999)
        lost = random.choice(len(light), round(1.5 * self.faults * len(light)), replace=False)
        counts[lost] = random.poisson(0.1, (len(lost), *shape))
        rays = random.random(light.shape) < self.faults / 4
        counts[rays] += np.rint(bright * random.uniform(0.1, 3, np.count_nonzero(rays)))
        dead, hot = random.random((2, *shape)) < self.faults / 2
        counts[:, hot] += np.rint(bright * random.uniform(0.1, 3, np.count_nonzero(hot)))
        dead |= np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in shape))) < self.beamstop
        counts[:, dead] = 0
        readings = counts * np.float32(self.gain)
        if self.read_noise:
            readings = np.rint(readings + random.normal(0, self.read_noise, light.shape))
        if self.saturated:
            readings = np.minimum(readings, np.rint(np.quantile(readings, 1 - self.saturated)))
        return Exposure(readings.astype(np.float32), dead | hot, sorted(lost.tolist()))


def textured_sample(shape: tuple[int, ...], random: np.random.Generator, phase: float) -> Array:
    """Cells of a few sizes on a rippled ground. It absorbs mostly where it delays."""

    def field(width: float) -> Array:
        values = ndimage.gaussian_filter(random.standard_normal(shape), width, mode="wrap")
        return values / values.std()

    def thickness() -> Array:
        layers = 0.4 * (field(7) > 0.3) + 0.3 * (field(2.5) > 0.6) + 0.15 + 0.05 * field(1.5)
        return ndimage.gaussian_filter(layers, 0.8, mode="wrap")

    shared = thickness()
    return np.exp(-0.3 * shared - 0.2 * thickness() + 1j * phase * shared)


def image_error(estimate: Array, truth: Array, lit: Array) -> float:
    """On the lit pixels, over the truth's contrast, after the best shift, phase ramp and factor.

    A blank image gets 1.
    """
    shape = tuple(np.maximum(estimate.shape, truth.shape))

    def room(image: Array) -> list[tuple[int, int]]:
        return [(0, n - m) for n, m in zip(shape, image.shape, strict=True)]

    estimate, truth = (np.pad(image, room(image), "edge") for image in (estimate, truth))
    lit = np.pad(lit, room(lit))
    spectrum, places, wanted = fft.fft2(estimate), np.array(np.nonzero(lit)), truth[lit]

    def moved(shift: Array) -> Array:
        return fft.ifft2(ndimage.fourier_shift(spectrum, shift))

    def peak(values: Array) -> Array:
        index = np.array(np.unravel_index(values.argmax(), values.shape))
        return (index / values.shape + 0.5) % 1 - 0.5

    def edges(image: Array) -> Array:
        down, right = (np.angle(image * np.roll(image, 1, axis).conj()) for axis in (0, 1))
        steps = down + 1j * right
        return fft.fft2((steps - steps[lit].mean()) * lit)

    def misfit(free: Array) -> float:
        fitted = moved(free[:2])[lit] * np.exp(2j * np.pi * (free[2:] / shape) @ places)
        fitted *= np.vdot(fitted, wanted) / (np.vdot(fitted, fitted) + 1e-300)
        return float(np.linalg.norm(fitted - wanted) / np.linalg.norm(wanted - wanted.mean()))

    shift = peak(fft.ifft2(edges(truth) * edges(estimate).conj()).real) * shape
    ramp = peak(np.abs(fft.fft2(truth * moved(shift).conj() * lit, np.multiply(shape, 4)))) * shape
    start = np.concatenate([shift, ramp])
    simplex = start + np.vstack([np.zeros(4), np.diag([0.3, 0.3, 0.1, 0.1])])
    options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-4}
    return float(optimize.minimize(misfit, start, method="Nelder-Mead", options=options).fun)
