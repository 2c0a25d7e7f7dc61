"""How a wave travels from the sample to the detector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import fft

from solvers.runtime.arrays import Array

_LARGEST_RAMP = 1 << 16


class Propagation(ABC):
    """Acts on the trailing axes of stacks of waves, which it may overwrite."""

    #: The number of detector planes.
    planes = 1
    preserves_power = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = self.detector_shape = shape
        self.axes = tuple(range(-len(shape), 0))

    @abstractmethod
    def forward(self, waves: Array, planes: Array) -> Array:
        """`planes` names the detector plane of each wave in the stack."""

    @abstractmethod
    def backward(self, fields: Array, planes: Array) -> Array:
        """The adjoint. It leaves `fields` alone."""


class FarField(Propagation):
    """A unitary FFT of the wave, padded with zeros after its last row and column."""

    def __init__(
        self, shape: tuple[int, ...], centered: bool = True, oversampling: float = 1
    ) -> None:
        super().__init__(shape)
        self.detector_shape = tuple(math.floor(side * oversampling + 0.5) for side in shape)
        self.centered = centered
        self._ramps: dict[tuple[np.dtype[np.generic], int], list[Array]] = {}

    def forward(self, waves: Array, planes: Array) -> Array:
        self._tilt(waves, 1)
        return fft.fftn(waves, self.detector_shape, self.axes, "ortho", overwrite_x=True)

    def backward(self, fields: Array, planes: Array) -> Array:
        waves = fft.ifftn(fields, axes=self.axes, norm="ortho")[(..., *map(slice, self.shape))]
        self._tilt(waves, -1)
        return waves

    def _tilt(self, waves: Array, sign: int) -> None:
        """Does what fftshift would, at odd sizes too, without moving any data."""
        if not self.centered:
            return
        if (waves.dtype, sign) not in self._ramps:
            sides = zip(self.shape, self.detector_shape, strict=True)
            turns = np.ix_(*(np.arange(n) * (size // 2) % size / size for n, size in sides))
            # A large frame is tilted along one axis at a time, so that no whole ramp is stored.
            self._ramps[waves.dtype, sign] = [
                np.exp(sign * 2j * np.pi * part).astype(waves.dtype)
                for part in (turns if math.prod(self.shape) > _LARGEST_RAMP else [sum(turns)])
            ]
        for ramp in self._ramps[waves.dtype, sign]:
            waves *= ramp


class NearField(Propagation):
    """ifft2(H * fft2(wave)), with periodic edges.

    Fresnel: H = exp(-i pi wavelength z f^2).
    Angular spectrum: H = exp(2 pi i z (sqrt(1 / wavelength^2 - f^2) - 1 / wavelength)).
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        wavelength: float,
        pixel_size: float | Sequence[float],
        distances: Sequence[float],
        paraxial: bool = True,
    ) -> None:
        super().__init__(shape)
        self.wavelength, self.distances, self.paraxial = wavelength, tuple(distances), paraxial
        self.pixel_sizes = np.broadcast_to(pixel_size, len(shape))
        self.planes = len(self.distances)
        self.preserves_power = paraxial or np.sum((wavelength / 2 / self.pixel_sizes) ** 2) <= 1
        self._transfers: dict[np.dtype[np.generic], Array] = {}

    def forward(self, waves: Array, planes: Array) -> Array:
        spectra = fft.fftn(waves, axes=self.axes, overwrite_x=True)
        spectra *= self._transfer(spectra, planes)
        return fft.ifftn(spectra, axes=self.axes, overwrite_x=True)

    def backward(self, fields: Array, planes: Array) -> Array:
        spectra = fft.fftn(fields, axes=self.axes)
        spectra *= self._transfer(spectra, planes).conj()
        return fft.ifftn(spectra, axes=self.axes, overwrite_x=True)

    def wavenumbers(self) -> Array:
        """Along the beam, less that of a straight wave. Those of evanescent waves are complex."""
        sides = zip(self.shape, self.pixel_sizes, strict=True)
        sines = sum(np.ix_(*((fft.fftfreq(n, d) * self.wavelength) ** 2 for n, d in sides)))
        # cos - 1, in a form that keeps its digits at X-ray wavelengths
        delay = -sines / (2 if self.paraxial else 1 + np.sqrt(1 - sines + 0j))
        return np.asarray(2 * np.pi / self.wavelength * delay)

    def transfers(self) -> Array:
        """H for each plane."""
        along = self.wavenumbers()
        return np.exp([1j * z * along.real - abs(z * along.imag) for z in self.distances])

    def _transfer(self, like: Array, planes: Array) -> Array:
        if like.dtype not in self._transfers:
            self._transfers[like.dtype] = self.transfers().astype(like.dtype, copy=False)
        return self._transfers[like.dtype][planes if self.planes > 1 else 0]
