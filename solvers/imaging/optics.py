"""The way from the sample to the detector, in the terms of the sweep."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from solvers.operators.propagation import FarField, NearField, Propagation
from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Optics:
    #: Multiplies every wave. In the far field it puts the beam's centre in its place.
    tilt: Array
    #: (planes, H, W). With no planes, the far field.
    transfers: Array

    @classmethod
    def far_field(cls, window: tuple[int, ...], frame: tuple[int, ...], centre: Array) -> "Optics":
        rows, columns = np.ix_(
            *(np.arange(n) * c / s for n, c, s in zip(window, centre, frame, strict=True))
        )
        tilt = np.exp(2j * np.pi * (rows + columns)).astype(np.complex64)
        return cls(tilt, np.empty((0, *frame), np.complex64))

    @classmethod
    def near_field(cls, transfers: Array) -> "Optics":
        tilt = np.ones(transfers.shape[1:], np.complex64)
        return cls(tilt, np.ascontiguousarray(transfers, np.complex64))

    @classmethod
    def of(cls, propagation: Propagation) -> "Optics":
        if isinstance(propagation, NearField):
            return cls.near_field(propagation.transfers())
        assert isinstance(propagation, FarField)
        centre = np.array(propagation.detector_shape) // 2 * propagation.centered
        return cls.far_field(propagation.shape, propagation.detector_shape, centre)

    def intensity(self, modes: Array) -> Array:
        """Of the empty beam, in the first plane."""
        fields = np.fft.fft2(modes * self.tilt, self.transfers.shape[1:], norm="ortho")
        if len(self.transfers):
            fields = np.fft.ifft2(fields * self.transfers[0], norm="ortho")
        return np.square(np.abs(fields)).sum(axis=0)


def refocused(waves: Array, change: Array, middle: Array | tuple[float, float] = (0, 0)) -> Array:
    """Propagated so that the ray of frequency f moves by `change` @ (f - middle)."""
    down, right = np.ix_(
        *(fft.fftfreq(n) - f for n, f in zip(waves.shape[-2:], middle, strict=True))
    )
    turns = change[0, 0] * down**2 + (change[0, 1] + change[1, 0]) * down * right
    factors = np.exp(-1j * np.pi * (turns + change[1, 1] * right**2)).astype(np.complex64)
    return fft.ifft2(fft.fft2(waves) * factors)
