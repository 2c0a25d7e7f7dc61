"""Fourier ptychography of a known sample, with the flaws of a real LED microscope."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustam.simulate.detectors import Camera, Exposure, textured_sample
from solvers.imaging import zernike
from solvers.imaging.fourier import leds
from solvers.imaging.fourier.lens import Lens, image_of, resized, spectrum_of
from solvers.runtime.arrays import Array

LENS = Lens(532e-9, 0.1, (1.6e-6, 1.6e-6))
_MARGIN = 48


@dataclass(frozen=True)
class Recipe:
    frame: tuple[int, int] = (64, 64)
    #: Along each side of the array.
    leds: int = 9
    #: From one LED to the next, in radii of the pupil.
    step: float = 0.5
    #: In a pixel of a bright-field frame, before the sample.
    photons: float = 2e4
    #: The sample's range of phase, in radians.
    phase: float = 1.5
    defocus: float = 0.0
    #: Of the pupil's phase, in radians rms.
    aberration: float = 0.0
    #: The array's turn in degrees, and the deviation of each LED's place as a share of the pitch.
    rotation: float = 0.0
    jitter: float = 0.0
    #: The deviation of the LEDs' brightness.
    flux: float = 0.0
    #: Of dark-field frames, over that of bright-field ones.
    exposure: float = 1.0
    #: Stray light in each frame, as a share of the bright field.
    background: float = 0.0
    #: From the LEDs, and whether their waves are curved, so that directions vary over the field.
    distance: float = 0.08
    spherical: bool = False
    #: The textbook model: the frames wrap around, and a hard pupil moves by whole pixels.
    periodic: bool = False
    camera: Camera = Camera()  # noqa: RUF009


@dataclass(frozen=True)
class SimulatedMicroscope:
    exposure: Exposure
    #: As the request gives them.
    leds: dict[str, Any]
    #: As they were, in the middle of the field.
    sines: Array
    fluxes: Array
    #: With the least upsampling that holds what the frames saw.
    sample: Array
    #: Noll's terms, without the defocus.
    aberrations: Array

    def request(self) -> dict[str, Any]:
        """What a user would know, and no more."""
        operator: dict[str, Any] = {"type": "fourier-ptychography", "leds": self.leds}
        operator |= {"wavelength": LENS.wavelength, "pixel_size": LENS.pixel_size[0]}
        operator |= {"numerical_aperture": LENS.numerical_aperture}
        return {"operator": operator, "intensities": self.exposure.readings}


def simulated_microscope(recipe: Recipe, seed: int = 0) -> SimulatedMicroscope:
    """By default the frames are cut from a wider field, as a camera's are."""
    random = np.random.default_rng(seed)
    pitch = recipe.step * LENS.numerical_aperture * recipe.distance
    stated = pitch * leds.grid((recipe.leds, recipe.leds), "raster")
    places = leds.turned(stated, np.radians(recipe.rotation))
    places += recipe.jitter * pitch * random.standard_normal(places.shape)
    sines = leds.Leds(places, recipe.distance).sines()
    factor = LENS.needed_upsampling(leds.Leds(stated, recipe.distance).sines())
    rows, columns = recipe.frame
    field = recipe.frame if recipe.periodic else (rows + _MARGIN, columns + _MARGIN)
    sample = textured_sample((factor * field[0], factor * field[1]), random, recipe.phase)
    terms = np.concatenate([np.zeros(zernike.PLACEMENT), random.standard_normal(7)])
    terms *= recipe.aberration / np.linalg.norm(terms)
    sides = zip(sample.shape, recipe.frame, LENS.pixel_size, strict=True)
    squares = np.add.outer(*(((np.arange(n) / factor - m / 2) * size) ** 2 for n, m, size in sides))
    bowl = np.exp(1j * np.pi / LENS.wavelength * squares / recipe.distance * recipe.spherical)
    spectrum = resized(spectrum_of(sample * bowl), tuple(np.add(sample.shape, field)))
    light = np.array([_frame(spectrum, field, sine, recipe, terms) for sine in sines])
    fluxes = np.exp(recipe.flux * random.standard_normal(len(sines)))
    is_dark = np.linalg.norm(sines, axis=1) > 1.05 * LENS.numerical_aperture
    fluxes *= np.where(is_dark, recipe.exposure, 1)
    stray = recipe.background * random.uniform(0.5, 1.5, (len(sines), 1, 1))
    light = (light[:, :rows, :columns] + stray) * (recipe.photons * fluxes)[:, None, None]
    return SimulatedMicroscope(
        recipe.camera.expose(light, random),
        {"count": recipe.leds, "pitch": pitch, "distance": recipe.distance},
        sines,
        fluxes,
        sample[: factor * rows, : factor * columns],
        terms,
    )


def _frame(
    spectrum: Array, field: tuple[int, int], sine: Array, recipe: Recipe, terms: Array
) -> Array:
    radius = LENS.radius(field)
    centre = sine / LENS.numerical_aperture * radius
    whole = np.rint(centre).astype(int)
    rest = (centre - whole) / radius * (not recipe.periodic)
    rows, columns = np.broadcast_arrays(*map(np.subtract, LENS.coordinates(field), rest))
    radii = np.hypot(rows, columns)
    inner = np.maximum(radii, 1) + 1e-9
    phase = np.tensordot(terms, zernike.basis(rows / inner, columns / inner, len(terms)), 1)
    pupil = radii <= 1 if recipe.periodic else np.clip(0.5 + (1 - radii) * radius.min() / 1.5, 0, 1)
    pupil = pupil * np.exp(1j * (phase + recipe.defocus * LENS.delay(radii**2)))
    return np.abs(image_of(pupil * resized(np.roll(spectrum, -whole, (0, 1)), field), field)) ** 2
