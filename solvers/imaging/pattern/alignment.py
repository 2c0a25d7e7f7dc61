"""What a pattern cannot see: the object's place, its overall phase, and its twin image."""

import numpy as np
from scipy import fft

from solvers.imaging.pattern.centre import wrapped
from solvers.imaging.pattern.grids import frequencies
from solvers.runtime.arrays import Array, phase


def aligned(image: Array, reference: Array, weights: Array | None = None) -> tuple[Array, float]:
    """The image or its twin, moved onto the reference, and how well the two then correlate.

    `weights` are those of the frequencies in the correlation.
    """
    own, other = fft.fftn(image), fft.fftn(reference)
    weighted = other if weights is None else other * weights
    moved = [_moved_onto(spectrum, weighted) for spectrum in (own, own.conj())]
    overlaps = [np.vdot(spectrum, weighted) for spectrum in moved]
    best = int(np.argmax(np.abs(overlaps)))
    own_power = np.vdot(own, own if weights is None else own * weights).real
    size = float(own_power) ** 0.5 * float(np.vdot(other, weighted).real) ** 0.5
    result = fft.ifftn(moved[best] * phase(np.array(overlaps[best])), overwrite_x=True)
    return result, float(abs(overlaps[best])) / (size + 1e-300)


def image_error(image: Array, reference: Array) -> float:
    """The relative distance between them, whatever the image's place, twin, phase and scale."""
    likeness = aligned(image.astype(complex), reference.astype(complex))[1]
    return float(np.sqrt(max(1 - likeness**2, 0)))


def sharpest(image: Array) -> Array:
    """The image moved by less than a pixel, to where its edges fall between pixels."""
    spectrum = fft.fftn(image)
    for direction in np.eye(image.ndim):
        for steps in (np.arange(-3, 3) / 6, np.arange(-2, 3) / 24):
            moved = [shifted(spectrum, step * direction) for step in steps]
            spectrum = min(moved, key=lambda each: np.abs(fft.ifftn(each)).sum(dtype=float))
    return fft.ifftn(spectrum)


def shifted(spectrum: Array, offsets: Array) -> Array:
    """The spectrum of the image moved by so many pixels."""
    turns = (
        frequencies(side) * offset / side
        for side, offset in zip(spectrum.shape, offsets, strict=True)
    )
    for turn in np.ix_(*turns):
        spectrum = spectrum * np.exp(-2j * np.pi * turn).astype(spectrum.dtype)
    return spectrum


def _moved_onto(spectrum: Array, reference: Array) -> Array:
    product, shape = reference * spectrum.conj(), np.array(spectrum.shape)
    peak = np.abs(fft.ifftn(product)).argmax()
    offsets = wrapped(np.array(np.unravel_index(peak, spectrum.shape)), shape)
    for reach in (0.8, 0.1, 0.0125, 0.0016):
        steps, overlaps = np.linspace(-reach, reach, 9), product
        for side, offset in zip(shape, offsets, strict=True):
            waves = np.exp(2j * np.pi * np.outer(frequencies(side) / side, offset + steps))
            overlaps = np.tensordot(overlaps, waves.astype(product.dtype), (0, 0))
        offsets += steps[list(np.unravel_index(np.abs(overlaps).argmax(), overlaps.shape))]
    return shifted(spectrum, offsets)
