"""Scans with a known sample, and the flaws of real instruments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

from robustam.simulate.detectors import Camera, Exposure, textured_sample
from solvers.operators.propagation import NearField
from solvers.runtime.arrays import Array, gaussian

PROBES = ("defocused", "focused", "pinhole", "speckle")
PATHS = ("spiral", "raster")

_WAVELENGTH, _NEAR_PIXEL = 1e-10, 1e-7
_BORDER = 8  # around a window, so that moving it by a fraction does not wrap its edges


@dataclass(frozen=True)
class Recipe:
    frame: tuple[int, int] = (64, 64)
    frames: int = 196
    #: The distance between neighbouring positions, as a share of the frame.
    step: float = 0.09
    path: str = "spiral"
    probe: str = "defocused"
    near_field: bool = False
    #: In a frame, before the sample.
    photons: float = 1e6
    #: The sample's range of phase, in radians.
    phase: float = 2.0
    #: The deviation of the positions' errors, in pixels.
    jitter: float = 0.0
    #: Each mode's share of the light.
    modes: tuple[float, ...] = (1.0,)
    #: The deviation of the frames' flux, and the background's share of the light.
    flux: float = 0.0
    background: float = 0.0
    camera: Camera = Camera()  # noqa: RUF009


@dataclass(frozen=True)
class SimulatedScan:
    exposure: Exposure
    #: As the stage reports them, and as they were.
    positions: Array
    true_positions: Array
    sample: Array
    modes: Array
    propagation: dict[str, Any]

    @property
    def lit(self) -> Array:
        """Where the sample got at least half of the usual light."""
        light, total = np.sum(np.abs(self.modes) ** 2, axis=0), np.zeros(self.sample.shape)
        for row, column in np.rint(self.positions).astype(int):
            total[row : row + light.shape[0], column : column + light.shape[1]] += light
        return total > 0.5 * np.average(total, weights=total)

    def request(self) -> dict[str, Any]:
        """What a user would know, and no more."""
        operator = {"type": "ptychography", "positions": self.positions}
        operator |= {"propagation": self.propagation} if self.propagation else {}
        return {"operator": operator, "intensities": self.exposure.readings}


def simulated_scan(recipe: Recipe, seed: int = 0) -> SimulatedScan:
    random, shape = np.random.default_rng(seed), recipe.frame
    positions = _path(recipe)
    true = positions + recipe.jitter * random.standard_normal(positions.shape)
    size = np.rint(positions).max(axis=0).astype(int) + shape
    margin = _BORDER + int(np.abs(true - positions).max()) + 1
    sample = textured_sample(tuple(size + 2 * margin), random, recipe.phase)
    modes = _modes(_probe(recipe, random), recipe.modes) * recipe.photons**0.5
    propagation: dict[str, Any] = {}
    if recipe.near_field:
        distance = 0.25 * min(shape) * _NEAR_PIXEL**2 / _WAVELENGTH
        propagation = {"wavelength": _WAVELENGTH, "pixel_size": _NEAR_PIXEL, "distance": distance}
        propagation["type"] = "fresnel"
        transfer = NearField(shape, _WAVELENGTH, _NEAR_PIXEL, [distance]).transfers()
    light = np.empty((len(true), *shape))
    for index, place in enumerate(true + margin):
        fields = fft.fft2(modes * _window(sample, place, shape), norm="ortho")
        if recipe.near_field:
            fields = fft.ifft2(fields * transfer, norm="ortho")
        power = np.sum(np.abs(fields) ** 2, axis=0)
        light[index] = power if recipe.near_field else fft.fftshift(power)
    light *= np.exp(recipe.flux * random.standard_normal((len(light), 1, 1)))
    halo = 1 / (1 + (_radii(shape) / 0.3) ** 2)
    light += recipe.background * recipe.photons * halo / halo.sum()
    inside = sample[margin:-margin, margin:-margin]
    exposure = recipe.camera.expose(light, random)
    return SimulatedScan(exposure, positions, true, inside, modes, propagation)


def _path(recipe: Recipe) -> Array:
    step, count = recipe.step * min(recipe.frame), recipe.frames
    if recipe.path == "raster":
        points = step * np.column_stack(np.divmod(np.arange(count), round(count**0.5)))
    else:
        turns = np.arange(count) * np.pi * (3 - 5**0.5)
        radii = step * np.sqrt((np.arange(count) + 0.5) / np.pi)
        points = radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    return points - points.min(axis=0)


def _radii(shape: tuple[int, int]) -> Array:
    """From the middle, as shares of each side."""
    return np.hypot(*np.ix_(*((np.arange(side) - side // 2) / side for side in shape)))


def _probe(recipe: Recipe, random: np.random.Generator) -> Array:
    shape, radii = recipe.frame, _radii(recipe.frame)

    def ripples(width: float) -> Array:
        values = ndimage.gaussian_filter(gaussian(random, shape, True), width, mode="wrap")
        return values / values.std()

    if recipe.near_field:
        grain = 1.5 if recipe.probe == "speckle" else 4.0
        return np.exp(
            -((radii / 0.4) ** 6) + 0.1 * ripples(grain).real + 0.6j * ripples(grain).real
        )
    if recipe.probe == "pinhole":
        return ndimage.gaussian_filter(1.0 * (radii < 0.22), 0.6) * np.exp(0.2j * ripples(4).real)
    if recipe.probe == "speckle":
        return np.exp(-((radii / 0.22) ** 4)) * ripples(1.2)
    aperture = ndimage.gaussian_filter(
        1.0 * (radii < (0.1 if recipe.probe == "focused" else 0.22)), 0.6
    )
    defocus = 0 if recipe.probe == "focused" else random.choice([-1, 1]) * random.uniform(2.2, 3.4)
    pupil = aperture * np.exp(1j * (defocus * min(shape) * radii**2 + 0.4 * ripples(4).real))
    return fft.fftshift(fft.ifft2(fft.ifftshift(pupil)))


def _modes(main: Array, shares: tuple[float, ...]) -> Array:
    """Those of a beam that shakes."""
    down, right = np.gradient(main)
    stack = np.array([main, down, right, np.gradient(down, axis=1)][: len(shares)])
    basis = np.linalg.qr(stack.reshape(len(shares), -1).T)[0]
    return (basis * np.sqrt(shares)).T.reshape(stack.shape)


def _window(sample: Array, place: Array, shape: tuple[int, int]) -> Array:
    row, column = corner = np.rint(place).astype(int) - _BORDER
    wide = sample[row : row + shape[0] + 2 * _BORDER, column : column + shape[1] + 2 * _BORDER]
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(wide), corner + _BORDER - place))
    return moved[_BORDER:-_BORDER, _BORDER:-_BORDER]
