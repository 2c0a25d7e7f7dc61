"""The objective and the camera, and the grids of frequencies that they give."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Lens:
    wavelength: float
    numerical_aperture: float
    #: (row, column) of the frames, on the sample.
    pixel_size: tuple[float, float]

    @property
    def cutoff(self) -> Array:
        """The pupil's radius along each axis, in cycles per pixel."""
        return self.numerical_aperture * np.array(self.pixel_size) / self.wavelength

    def radius(self, shape: tuple[int, ...]) -> Array:
        """The pupil's, in pixels of the transform of a frame."""
        return self.cutoff * shape

    def coordinates(self, frame: tuple[int, ...], shape: tuple[int, ...] = ()) -> list[Array]:
        """Rows and columns over the pupil's radius, for the middle of a centred transform."""
        sides = zip(shape or frame, self.radius(frame), strict=True)
        return list(np.ix_(*((np.arange(side) - side // 2) / radius for side, radius in sides)))

    def delay(self, squares: Array) -> Array:
        """The phase for each metre of defocus, at these squared radii of the pupil."""
        sines = np.minimum(squares * self.numerical_aperture**2, 1)
        return -2 * math.pi / self.wavelength * sines / (1 + np.sqrt(1 - sines))

    @property
    def depth(self) -> float:
        """The defocus that delays the pupil's rim by one radian."""
        return -1 / float(self.delay(np.ones(())))

    def needed_upsampling(self, sines: Array) -> int:
        """The least that holds every frequency that a frame has seen."""
        reach = (np.abs(sines).max(axis=0) / self.numerical_aperture + 1) * self.cutoff
        return max(math.ceil(2 * reach.max() - 0.05), 1)


def resized(centred: Array, shape: tuple[int, ...]) -> Array:
    """A centred spectrum, cut or filled with zeros."""
    found = np.zeros(shape, centred.dtype)
    kept = np.minimum(shape, centred.shape)

    def middle(sides: tuple[int, ...]) -> tuple[slice, ...]:
        first = np.array(sides) // 2 - kept // 2
        return tuple(map(slice, first, first + kept))

    found[middle(shape)] = centred[middle(centred.shape)]
    return found


def regridded(pupil: Array, frame: tuple[int, ...], shape: tuple[int, ...] = ()) -> Array:
    """A centred pupil that spans the frames' band, on the transform of a frame of another size.

    With a `shape`, only so much of the middle.
    """
    sides = zip(shape or frame, frame, pupil.shape, strict=True)
    axes = [(np.arange(n) - n // 2) * own / whole + own // 2 for n, whole, own in sides]
    return ndimage.map_coordinates(pupil, np.meshgrid(*axes, indexing="ij"), order=1)


def spectrum_of(image: Array) -> Array:
    """Centred, with the image's mean in the middle."""
    return fft.fftshift(fft.fft2(image, norm="forward"))


def image_of(spectrum: Array, shape: tuple[int, ...]) -> Array:
    return fft.ifft2(fft.ifftshift(resized(spectrum, shape)), norm="forward", overwrite_x=True)
