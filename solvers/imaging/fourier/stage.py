"""One field of view, laid out for the engine."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from solvers.imaging.constraints import Knowledge
from solvers.imaging.course import Freedoms
from solvers.imaging.fit import Fit
from solvers.imaging.fourier import bright_field
from solvers.imaging.fourier.bright_field import Alignment, BrightField
from solvers.imaging.fourier.course import LedCourse
from solvers.imaging.fourier.exposures import Exposures
from solvers.imaging.fourier.lens import Lens, image_of, regridded, resized, spectrum_of
from solvers.imaging.fourier.pupil import Pupil
from solvers.imaging.fourier.spectrum import Spectrum
from solvers.imaging.frames import Frames, Reader
from solvers.imaging.optics import Optics
from solvers.imaging.positions import Positions
from solvers.runtime.arrays import Array

MARGIN = 16
_RIM, _REACH = 1.08, 0.3  # of the pupil's radius
_SOFTNESS = 1.5  # pixels


@dataclass(frozen=True)
class View:
    """What a request says of one field of view."""

    lens: Lens
    #: Of its frames.
    shape: tuple[int, ...]
    #: (frames, 2), towards the LEDs.
    sines: Array
    upsampling: int
    defocus: float = 0.0
    #: Centred, and spanning the frames' band of frequencies.
    pupil: Array | None = None
    refines_pupil: bool = True
    refines_leds: bool = True
    knowledge: Knowledge = field(default_factory=Knowledge)
    #: Of the illumination's wave, over a metre: the inverse of the LEDs' distance, at most.
    curvature: float = 0.0


class Stage:
    def __init__(self, view: View, read: Reader, seed: int, aligns: bool = True) -> None:
        """Light from beyond the frames reaches their edges. The fit has a margin to explain it."""
        self.view, lens, (height, width) = view, view.lens, view.shape
        self.shape = shape = tuple(fft.next_fast_len(side + MARGIN, True) for side in view.shape)
        room = [(0, 0), (0, shape[0] - height), (0, shape[1] - width)]
        frames = Frames(
            lambda chosen: np.pad(read(chosen), room, constant_values=np.nan),
            len(view.sines),
            shape,
        )
        self.radius, self.stated = lens.radius(shape), view.sines / lens.numerical_aperture
        self.exposures = exposures = Exposures(frames, self.stated)
        self.bright = exposures.bright[:: len(exposures.bright) // bright_field.MOST_FRAMES + 1]
        self.linear = BrightField(
            lens,
            exposures.mended(self.bright)[:, :height, :width],
            self.stated[self.bright],
            None if view.pupil is None else regridded(view.pupil, view.shape),
        )
        self.alignment = self.linear.aligned(
            Alignment.as_stated(view.defocus / lens.depth),
            aligns and view.refines_pupil,
            aligns and view.refines_leds,
        )
        self.course = self._course(frames, np.random.default_rng(seed))

    def start(self, own: Array) -> Array:
        """A spectrum from the bright-field frames among these."""
        chosen, image = np.flatnonzero(np.isin(self.bright, own)), np.ones(self.shape, complex)
        if len(chosen):
            image = np.exp(self.linear.sample(self.alignment, chosen, self.shape))
        return self.spectrum(image)

    def spectrum(self, image: Array) -> Array:
        """Of an image of the field and its margin, made as bright as the frames."""
        power = self.exposures.brightness * math.prod(self.shape) / np.mean(np.abs(image) ** 2)
        return resized(spectrum_of(image), self.canvas).conj() * power**0.5

    def image(self, spectrum: Array) -> Array:
        factor = self.view.upsampling
        image = image_of(spectrum.conj(), (factor * self.shape[0], factor * self.shape[1]))
        rows, columns = factor * np.array(self.view.shape)
        return image[:rows, :columns] / math.prod(self.shape) ** 0.5

    def _course(self, frames: Frames, random: np.random.Generator) -> LedCourse:
        directions = self.alignment.directions(self.stated)
        rim = self.radius * self.alignment.size * _RIM + 1.5
        sides = (fft.next_fast_len(2 * math.ceil(radius) + 3, True) for radius in rim)
        self.window = tuple(map(min, sides, self.shape))
        reach = math.ceil(_REACH * self.radius.max())
        halves = np.ceil(np.abs(directions).max(axis=0) * self.radius).astype(int) + reach + 2
        self.canvas = tuple(fft.next_fast_len(int(n), True) for n in 2 * halves + self.window)
        #: The place of the window that looks along the axis.
        self.middle = np.array(self.canvas) // 2 - np.array(self.window) // 2
        unseen = self.exposures.held_out(directions, random)
        fit = Fit(
            frames,
            Optics.far_field(self.window, self.shape, np.zeros(2)),
            self.exposures.detector,
            Spectrum(self.start(np.setdiff1d(self.bright, unseen))),
            self._pupil(rim),
            Positions(self.middle + directions * self.radius, reach),
            random,
        )
        freedoms = Freedoms(self.view.refines_leds, fluxes=True, detector=True)
        return LedCourse(fit, self.exposures, freedoms, unseen, self._knowledge())

    def _pupil(self, rim: Array) -> Pupil:
        lens, given, size = self.view.lens, self.view.pupil, self.alignment.size
        rows, columns = lens.coordinates(self.shape, self.window)
        pupil = np.exp(1j * self.alignment.phase(lens, rows, columns))
        pupil *= self.alignment.opening(rows, columns, self.radius.min(), _SOFTNESS)
        if given is not None:
            pupil *= regridded(given, self.shape, self.window)
            pupil /= np.abs(pupil[np.hypot(rows, columns) < 0.9]).mean() + 1e-300
        inside = np.hypot(rows * self.radius[0] / rim[0], columns * self.radius[1] / rim[1]) <= 1
        return Pupil(pupil.conj(), self.view.refines_pupil, rows / size, columns / size, inside)

    def _knowledge(self) -> Knowledge:
        """With the support on the canvas's own pixels, and open in the margin."""
        known = self.view.knowledge
        if known.support is None:
            return known
        wide = self.view.upsampling * np.array(self.shape)
        room = [(0, spare) for spare in wide - known.support.shape]
        nearest = (
            np.rint(np.arange(n) * side / n).astype(int) % side
            for n, side in zip(self.canvas, wide, strict=True)
        )
        support = np.pad(known.support, room, constant_values=True)[np.ix_(*nearest)]
        return replace(known, support=support)
