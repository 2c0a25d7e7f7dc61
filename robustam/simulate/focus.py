"""Focus series and point spread functions with a known answer, and the flaws of real ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

from robustam.simulate.detectors import Camera, textured_sample
from solvers.imaging import zernike
from solvers.operators.propagation import NearField
from solvers.runtime.arrays import Array

WAVELENGTH, SERIES_PIXEL, BEAD_PIXEL = 5.2e-7, 1e-6, 1.3e-7


@dataclass(frozen=True)
class SeriesRecipe:
    frame: tuple[int, int] = (96, 96)
    distances: tuple[float, ...] = (-8e-5, -4e-5, -1.5e-5, 0, 1e-5, 3e-5, 7e-5)
    #: In a pixel, before the sample.
    photons: float = 2000
    #: The sample's range of phase, in radians.
    phase: float = 1.5
    #: False where the sample goes on beyond the frames.
    periodic: bool = False
    #: Deviations: of the drift in pixels, and of the flux and the distances as shares.
    drift: float = 0.0
    flux: float = 0.0
    distance_error: float = 0.0
    #: Frames in which the shutter stayed closed.
    lost: int = 0
    camera: Camera = Camera()  # noqa: RUF009


@dataclass(frozen=True)
class BeadRecipe:
    frame: tuple[int, int] = (64, 64)
    defocus: tuple[float, ...] = (-1.6e-6, -1.2e-6, -8e-7, -4e-7, 0, 4e-7, 8e-7, 1.2e-6, 1.6e-6)
    numerical_aperture: float = 0.85
    refractive_index: float = 1.0
    #: In a frame, and in a pixel of its background.
    photons: float = 2e5
    background: float = 20
    #: Of the terms 5 to 22 together, in radians rms.
    aberration: float = 0.7
    #: How far the bead may be from the middle, in pixels, and from the stated focus, in metres.
    off_centre: float = 4.0
    off_focus: float = 3e-7
    drift: float = 0.0
    flux: float = 0.0
    lost: int = 0
    camera: Camera = Camera()  # noqa: RUF009


@dataclass(frozen=True)
class SimulatedStack:
    #: What a user would know, and no more.
    request: dict[str, Any]
    #: What the estimate should be.
    truth: Array
    lost_frames: list[int]
    #: Of a pupil, at its true centre and focus.
    zernike: Array | None = None


def simulated_series(recipe: SeriesRecipe, seed: int = 0) -> SimulatedStack:
    random, stated = np.random.default_rng(seed), np.array(recipe.distances)
    spread = WAVELENGTH * np.abs(stated).max() / (2 * SERIES_PIXEL**2) + 4 * recipe.drift
    border = 0 if recipe.periodic else int(min(spread, max(recipe.frame))) + 8
    shape = tuple(side + 2 * border for side in recipe.frame)
    sample = textured_sample(shape, random, recipe.phase) * recipe.photons**0.5
    distances = stated * (1 + recipe.distance_error * random.standard_normal(len(stated)))
    transfers = NearField(shape, WAVELENGTH, SERIES_PIXEL, distances.tolist(), False).transfers()
    box = tuple(slice(border, border + side) for side in recipe.frame)
    light = _through_focus(fft.fft2(sample) * transfers, recipe, np.abs(stated).argmin(), random)
    readings, lost = _exposed(light[:, *box], 0, recipe, random)
    propagation = {
        "wavelength": WAVELENGTH,
        "pixel_size": SERIES_PIXEL,
        "distance": stated.tolist(),
    }
    operator = {
        "type": "coded-diffraction",
        "propagation": {"type": "angular-spectrum"} | propagation,
    }
    return SimulatedStack({"operator": operator, "intensities": readings}, sample[box], lost)


def simulated_bead(recipe: BeadRecipe, seed: int = 0) -> SimulatedStack:
    random, shape = np.random.default_rng(seed), recipe.frame
    sines = np.ix_(*(fft.fftfreq(side, BEAD_PIXEL) * WAVELENGTH for side in shape))
    rows, columns = (sine / recipe.numerical_aperture for sine in sines)
    terms = np.zeros(zernike.TERMS)
    terms[4:22] = random.standard_normal(18) / np.arange(2, 20)
    terms *= recipe.aberration / np.linalg.norm(terms)
    basis = zernike.basis(rows, columns)
    pupil = (
        basis[0] * (1 - 0.2 * (rows**2 + columns**2)) * np.exp(1j * np.tensordot(terms, basis, 1))
    )
    pupil *= np.sqrt(recipe.photons * pupil.size) / np.linalg.norm(pupil)
    distances = [recipe.off_focus * random.uniform(-1, 1), *recipe.defocus]
    near = NearField(shape, WAVELENGTH / recipe.refractive_index, BEAD_PIXEL, distances, False)
    transfers = near.transfers()
    pupil = ndimage.fourier_shift(
        pupil * transfers[0], recipe.off_centre * random.uniform(-1, 1, 2)
    )
    light = _through_focus(pupil * transfers[1:], recipe, np.abs(recipe.defocus).argmin(), random)
    readings, lost = _exposed(fft.fftshift(light, (1, 2)), recipe.background, recipe, random)
    operator = {
        "type": "pupil",
        "wavelength": WAVELENGTH,
        "numerical_aperture": recipe.numerical_aperture,
        "refractive_index": recipe.refractive_index,
        "pixel_size": BEAD_PIXEL,
        "defocus": list(recipe.defocus),
    }
    request = {"operator": operator, "intensities": readings}
    return SimulatedStack(request, fft.fftshift(pupil), lost, terms)


def _through_focus(
    spectra: Array, recipe: SeriesRecipe | BeadRecipe, still: np.intp, random: np.random.Generator
) -> Array:
    drifts = recipe.drift * random.standard_normal((len(spectra), 2))
    drifts[still] = 0
    fields = fft.ifft2([*map(ndimage.fourier_shift, spectra, drifts)])
    return np.abs(fields) ** 2 * np.exp(recipe.flux * random.standard_normal((len(fields), 1, 1)))


def _exposed(
    light: Array, background: float, recipe: SeriesRecipe | BeadRecipe, random: np.random.Generator
) -> tuple[Array, list[int]]:
    lost = random.permutation(len(light))[: recipe.lost]
    light[lost] = 0
    exposure = recipe.camera.expose(light + background, random)
    return exposure.readings, sorted({*lost.tolist(), *exposure.lost_frames})
