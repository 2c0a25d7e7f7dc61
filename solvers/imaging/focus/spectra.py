"""What the frames' spectra say of their places before any fit.

At each frequency, a faint sample shows in a frame as cos(turn) times its absorption plus
sin(turn) times its phase, where the turn grows with the distance.
"""

import itertools

import numpy as np
from scipy import fft, ndimage

from solvers.runtime.arrays import Array

_LARGEST_SIDE = 512
_CLEAR_PEAK = 6.0
_RINGS = 200
_SCALES = 2.0 ** np.linspace(-2, 2, 281)


def spectra_of(images: Array) -> Array:
    """Of the middle of the frames, with soft edges and without their mean."""
    box = (
        slice(max(n - _LARGEST_SIDE, 0) // 2, (n + _LARGEST_SIDE) // 2) for n in images.shape[1:]
    )
    images = images[:, *box]
    window = np.outer(*(np.minimum(2 * np.hanning(n + 2)[1:-1], 1) for n in images.shape[1:]))
    means = np.tensordot(images, window / window.sum(), 2)[:, None, None] + 1e-30
    return fft.fft2(((images / means - 1) * window).astype(np.float32))


def drifts(spectra: Array, distances: Array) -> Array:
    """Contrast changes its sign from plane to plane. The square of two frames' cross-spectrum has
    no sign, and its transform peaks at twice their shift."""
    count, shape, order = len(spectra), np.array(spectra.shape[1:]), np.argsort(distances)
    pairs = [(order[a], order[b]) for a, b in itertools.combinations(range(count), 2) if b - a < 4]
    rows, shifts, weights = np.zeros((len(pairs), count)), np.zeros((len(pairs), 2)), []
    radii = np.hypot(*np.ix_(*map(fft.fftfreq, shape)))
    for index, (first, second) in enumerate(pairs):
        cross = spectra[second] * spectra[first].conj()
        sizes = np.abs(cross)
        sizes *= sizes + 3 * ndimage.uniform_filter(sizes, 5, mode="wrap") + 3 * np.median(sizes)
        peaks = fft.ifft2(cross**2 / (sizes + 1e-30) * np.exp(-((radii / 0.3) ** 2))).real
        peak = np.array(np.unravel_index(peaks.argmax(), peaks.shape))
        for axis, step in enumerate(np.eye(2, dtype=int)):
            low, top, high = (peaks[tuple((peak + k * step) % shape)] for k in (-1, 0, 1))
            shifts[index, axis] = peak[axis] + (high - low) / (2 * (2 * top - low - high) + 1e-30)
        rows[index, [first, second]] = -1, 1
        weights.append(max(peaks.max() / (peaks.std() + 1e-30) - _CLEAR_PEAK, 0))
    shifts = ((shifts + shape / 2) % shape - shape / 2) / 2
    found, trust = np.zeros((count, 2)), np.array(weights)
    for _ in range(10):
        weighted = rows.T * trust
        found = np.linalg.solve(weighted @ rows + 1e-3 * np.eye(count), weighted @ shifts)
        trust = weights / (1 + 4 * np.square(rows @ found - shifts).sum(axis=1))
    return found


def scale(spectra: Array, shifts: Array, distances: Array, wavenumbers: Array) -> float:
    """The factor on the distances with which the frames best agree."""
    rows, columns = np.ix_(*map(fft.fftfreq, spectra.shape[1:]))
    ramps = np.exp(
        2j * np.pi * (shifts[:, 0, None, None] * rows + shifts[:, 1, None, None] * columns)
    )
    values, along = (spectra * ramps).reshape(len(spectra), -1), wavenumbers.real.ravel()
    scores = np.zeros(len(_SCALES))
    for ring in np.array_split(np.argsort(-along)[1:], min(_RINGS, len(along) // 8)):
        moments = (values[:, ring] @ values[:, ring].conj().T).real
        moments /= np.trace(moments) + 1e-30
        turns = np.outer(_SCALES * along[ring].mean(), distances)
        waves = np.linalg.qr(np.stack([np.cos(turns), np.sin(turns)], axis=-1))[0]
        # A ring of noise alone favours no factor, and one with a clear pattern counts the most.
        scores += np.sum(waves * (moments @ waves), axis=(1, 2)) * np.sum(moments**2)
    return float(_SCALES[scores.argmax()])
