"""First guesses at a probe, from the mean frame."""

import numpy as np
from scipy import fft, ndimage

from solvers.imaging.optics import Optics
from solvers.runtime.arrays import Array


def beam_centre(typical: Array) -> Array | None:
    """The centre of the light on a periodic detector, unless it is lit all over."""
    light = np.maximum(typical - np.quantile(typical, 0.1), 0)
    moments = np.array(
        [
            fft.fft(light.sum(axis=axis))[1 % side]
            for axis, side in zip((1, 0), light.shape, strict=True)
        ]
    )
    if not np.abs(moments).min() > 0.15 * typical.sum():
        return None
    return -np.angle(moments) / (2 * np.pi) % 1 * light.shape


def beam_offset(typical: Array, expected: Array) -> Array:
    """How far the mean frame lies from the empty beam's pattern; zero unless that is clear."""
    seen, due = (np.sqrt(image) - np.sqrt(image).mean() for image in (typical, expected))
    likeness = fft.ifft2(fft.fft2(seen) * fft.fft2(due).conj()).real
    likeness /= np.linalg.norm(seen) * np.linalg.norm(due) + 1e-300
    peak, sides = np.array(np.unravel_index(likeness.argmax(), seen.shape)), np.array(seen.shape)
    if likeness.max() < 0.6 or 1 - likeness.max() > 0.9 * (1 - likeness[0, 0]):
        return np.zeros(2)
    before, after = (
        np.array([likeness[tuple((peak + way * step) % sides)] for step in np.eye(2, dtype=int)])
        for way in (-1, 1)
    )
    fraction = (before - after) / (2 * (before + after - 2 * likeness.max()) - 1e-12)
    return (peak + sides // 2) % sides - sides // 2 + np.where(np.abs(fraction) > 0.25, fraction, 0)


class FarProbes:
    """Probes whose pattern is the mean frame."""

    def __init__(self, typical: Array, window: tuple[int, ...], centre: Array) -> None:
        self.window, self.tilt = window, Optics.far_field(window, typical.shape, centre).tilt
        # The faint rim is the sample's scatter, or a background, more than the probe's own light.
        rim = min(2 * np.quantile(typical, 0.25), 0.02 * typical.max())
        self.amplitudes = np.sqrt(np.maximum(typical - rim, 0))
        axes = (
            ((np.arange(n) - c) / n + 0.5) % 1 - 0.5
            for n, c in zip(typical.shape, centre, strict=True)
        )
        self.frequencies = np.array(np.meshgrid(*axes, indexing="ij"))

    def curved(self, curvature: Array) -> Array:
        """The ray of frequency f crosses the sample at `curvature` @ f from the window's middle."""
        f = self.frequencies
        turns = np.einsum("iyx,ij,jyx->yx", f, curvature, f) / 2
        turns += np.tensordot(np.array(self.window) // 2, f, 1)
        return self._at_sample(self.amplitudes * np.exp(-2j * np.pi * turns))

    def defocused(self, radius: float) -> Array:
        """With this root mean square radius, as a share of the window. Its sign is the side."""
        squares = np.average((self.frequencies**2).sum(axis=0), weights=self.amplitudes**2 + 1e-30)
        return self.curved(np.diag(self.window) * radius / (squares**0.5 + 1e-3))

    def pinhole(self, radius: float) -> Array:
        """As near to a flat disc of this share of the window as the pattern allows."""
        y, x = np.ix_(*((np.arange(n) - n // 2) / n for n in self.window))
        disc = ndimage.gaussian_filter((np.hypot(y, x) < radius).astype(float), 0.7)
        probe = disc.astype(complex)
        for _ in range(3):
            field = fft.fft2(probe * self.tilt, self.amplitudes.shape)
            probe = disc * self._at_sample(self.amplitudes * np.sign(field))[0]
        return probe[None]

    def _at_sample(self, field: Array) -> Array:
        return (fft.ifft2(field, norm="ortho")[: self.window[0], : self.window[1]] / self.tilt)[
            None
        ]


def near_probe(typical: Array, optics: Optics) -> Array:
    return fft.ifft2(fft.fft2(np.sqrt(typical)) * optics.transfers[0].conj())[None]
