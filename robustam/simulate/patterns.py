"""Single diffraction patterns of isolated objects, in two or three dimensions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from robustam.simulate.detectors import Camera
from solvers.runtime.arrays import Array

OBJECTS = ("cell", "cluster", "crystal", "phase")
_PERFECT = Camera()


@dataclass
class PatternProblem:
    signal: Array
    support: Array
    #: Counts with the zero frequency at the centre.
    intensities: Array

    def request(self) -> dict[str, Any]:
        return {
            "operator": {"type": "single-pattern"},
            "intensities": self.intensities,
            "reference": self.signal,
        }


def pattern_problem(
    shape: tuple[int, ...] = (128, 128),
    kind: str = "cell",
    *,
    photons: float = 1e8,
    oversampling: float = 3.5,
    camera: Camera = _PERFECT,
    seed: int = 0,
) -> PatternProblem:
    """A cell and a cluster are real and non-negative; a strained crystal and a phase object not.

    `oversampling` is the pattern's side over the object's. In three dimensions, the camera's
    beamstop is a ball. With infinitely many `photons`, the camera has nothing but that.
    """
    if kind not in OBJECTS:
        raise ValueError(f"The object {kind!r} is none of {', '.join(OBJECTS)}.")
    random = np.random.default_rng(seed)
    places = np.array(np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij"))
    sides = np.reshape(shape, (-1,) + (1,) * len(shape))
    signal = _object(kind, places * 2 * oversampling / sides, oversampling, random)
    intensities = np.abs(fft.fftshift(fft.fftn(signal, norm="ortho"))) ** 2
    if np.isfinite(photons):
        dose = photons / intensities.sum()
        frames = dose * intensities.reshape(-1, *shape[-2:])
        intensities = replace(camera, beamstop=0).expose(frames, random).readings.reshape(shape)
        signal = signal * (dose * camera.gain) ** 0.5
    intensities[np.linalg.norm(places, axis=0) < camera.beamstop] = 0
    return PatternProblem(signal, signal != 0, intensities)


def _object(kind: str, places: Array, oversampling: float, random: np.random.Generator) -> Array:
    """It reaches to about 1 in `places`."""
    shape, dimensions = places.shape[1:], len(places)

    def texture(grain: float) -> Array:
        widths = np.array(shape) * grain / (2 * oversampling)
        values = ndimage.gaussian_filter(random.standard_normal(shape), widths, mode="wrap")
        return values / values.std()

    radius = np.linalg.norm(places, axis=0)
    if kind == "cluster":
        signal = np.zeros(shape)
        for middle in random.uniform(-0.7, 0.7, (9, dimensions, *(1,) * dimensions)):
            depth = random.uniform(0.18, 0.32) ** 2 - ((places - middle) ** 2).sum(axis=0)
            signal += np.sqrt(np.maximum(depth, 0))
        return signal
    if kind == "crystal":
        normals = random.standard_normal((4 * dimensions, dimensions))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        inside = (np.tensordot(normals, places, 1).max(axis=0) < 0.68) & (radius < 1.05)
        return inside * np.exp(0.6j * texture(0.4))
    inside = radius < 0.88 + 0.1 * texture(0.3).clip(-2, 1.5)
    signal = inside * (0.6 + 0.25 * texture(0.08)).clip(0.15, None)
    return signal * np.exp(0.8j * texture(0.2)) if kind == "phase" else signal
