"""An objective's aperture on the grid of a frame's frequencies, and pupils on it."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from solvers.imaging import zernike
from solvers.imaging.focus.planes import resized, transfer
from solvers.imaging.statistics import filled
from solvers.imaging.vortices import unwinding
from solvers.operators.propagation import NearField
from solvers.runtime.arrays import Array

_STEEP = 0.75 * np.pi


class Aperture:
    """Its images, and the pupils that it takes, are in the order of a transform."""

    def __init__(self, propagation: NearField, numerical_aperture: float, index: float) -> None:
        """The propagation has the wavelength in the medium."""
        self.propagation, self.shape = propagation, propagation.shape
        self.numerical_aperture, self.index = numerical_aperture, index
        #: In pixels of the pupil, along the rows and along the columns.
        self.radii = (
            numerical_aperture
            / index
            / propagation.wavelength
            * propagation.pixel_sizes
            * self.shape
        )
        self.rows, self.columns = np.ix_(
            *(fft.fftfreq(n) * n / radius for n, radius in zip(self.shape, self.radii, strict=True))
        )

    def on(self, shape: tuple[int, ...]) -> "Aperture":
        """The same, for frames of another shape."""
        return Aperture(resized(self.propagation, shape), self.numerical_aperture, self.index)

    @cached_property
    def inside(self) -> Array:
        return np.hypot(self.rows, self.columns) <= 1 + 1e-9

    @cached_property
    def wavenumbers(self) -> Array:
        return self.propagation.wavenumbers().real * self.inside

    def spread(self, defocus: Array) -> Array:
        """The radius of the cone of light, in pixels."""
        sine = min(self.numerical_aperture / self.index, 0.95)
        return np.abs(defocus) * sine / (1 - sine**2) ** 0.5 / self.propagation.pixel_sizes.min()

    def terms(self, values: Array) -> Array:
        return zernike.fit(values, self.rows, self.columns, weights=self._weights(values))

    def strehl(self, values: Array, terms: Array) -> float:
        return zernike.strehl(values, self.rows, self.columns, terms)

    def steep_share(self, terms: Array) -> float:
        """Of the steps from pixel to pixel, those in which these terms near half a turn."""
        turn = np.full(self.shape, np.nan)
        turn[self.inside] = terms @ self._basis
        steps = np.abs([turn - np.roll(turn, 1, axis) for axis in (0, 1)])
        return float(np.mean(steps[np.isfinite(steps)] > _STEEP))

    def centred(self, values: Array) -> tuple[Array, Array, Array]:
        """Without piston, tilt and defocus; its terms; and the move that gives the pupil again.

        At a high aperture a change of focus brings spherical terms too, which go with it.
        """
        terms, basis = self.terms(values), self._basis
        slopes = (-2 * np.pi * fft.fftfreq(n) for n in self.shape)
        moves = [
            np.broadcast_to(v, self.shape)[self.inside]
            for v in (*np.ix_(*slopes), self.wavenumbers)
        ]
        root = np.sqrt(self._weights(values)[self.inside] + 1e-300)[:, None]
        effects = np.linalg.lstsq(basis.T * root, np.transpose(moves) * root)[0]
        units = np.abs(effects[1:4]).max(axis=0) + 1e-300
        origin = np.linalg.lstsq(effects[1:4] / units, terms[1:4])[0] / units
        terms -= effects @ origin
        pupil = values * transfer(self.wavenumbers, -origin) * np.exp(-1j * terms[0])
        terms[: zernike.PLACEMENT] = 0
        return pupil * self.inside, terms, origin

    def resampled(self, values: Array, other: "Aperture") -> Array:
        """On another grid. Only what the Zernike terms leave of it is interpolated."""
        if other.shape == self.shape:
            return values
        terms = self.terms(values)
        rest = filled(*map(fft.fftshift, (values * self._carrier(terms).conj(), self.inside)))
        places = np.array(np.broadcast_arrays(other.rows, other.columns))[:, other.inside]
        places = places * self.radii[:, None] + np.array(self.shape)[:, None] // 2
        found = other._carrier(terms)
        found[other.inside] *= ndimage.map_coordinates(rest, places, order=1, mode="nearest")
        return found

    def smoothed(self, values: Array, width: float, is_open: Array) -> Array:
        """What the Zernike terms leave of it is blurred, by this share of the radius."""
        if not width:
            return values
        carrier = self._carrier(self.terms(values)) * is_open
        total, weight = (
            ndimage.gaussian_filter(image, width * self.radii, mode="wrap")
            for image in (values * carrier.conj(), 1.0 * is_open)
        )
        return carrier * total / np.maximum(weight, 1e-9)

    def unwound(self, values: Array) -> Array | None:
        """An even pupil with the same slopes and no vortices, if this one has any."""
        centred, inside = fft.fftshift(values), fft.fftshift(self.inside)
        turn = unwinding(centred, ndimage.binary_erosion(inside, np.ones((3, 3))), most=1)
        if turn is None:
            return None
        size = np.sqrt(np.mean(np.abs(values[self.inside]) ** 2))
        return size * self._carrier(self.terms(values))

    @cached_property
    def _basis(self) -> Array:
        """Of the pixels inside."""
        places = np.array(np.broadcast_arrays(self.rows, self.columns))[:, self.inside]
        return zernike.basis(places[0] * (1 - 2e-9), places[1] * (1 - 2e-9))

    def _carrier(self, terms: Array) -> Array:
        carrier = np.zeros(self.shape, complex)
        carrier[self.inside] = np.exp(1j * (terms @ self._basis))
        return carrier

    def _weights(self, values: Array) -> Array:
        """Even, but for dark parts, whose phase means little."""
        sizes = np.abs(values) * self.inside
        return np.minimum(sizes / (0.5 * np.median(sizes[self.inside]) + 1e-300), 1) ** 2
