"""Plain least squares on a far-field scan's amplitudes, to compare with."""

import numpy as np
from scipy import fft

from solvers.runtime.arrays import Array, phase


def rpie(intensities: Array, positions: Array, probe: Array, passes: int, seed: int = 0) -> Array:
    """rPIE (Maiden, Johnson and Li, 2017) with a known probe, and steps that shrink."""
    corners, (height, width) = np.rint(positions).astype(int), probe.shape
    amplitudes = fft.ifftshift(np.sqrt(np.maximum(intensities, 0)), axes=(1, 2))
    sample = np.ones(corners.max(axis=0) + probe.shape, np.complex64)
    probe, random = probe.astype(np.complex64), np.random.default_rng(seed)
    light = np.abs(probe) ** 2
    weights = probe.conj() / (0.2 * light.max() + 0.8 * light)
    for step in np.geomspace(1, 0.02, passes).tolist():
        for frame in random.permutation(len(corners)):
            row, column = corners[frame]
            window = sample[row : row + height, column : column + width]
            wave = probe * window
            field = amplitudes[frame] * phase(fft.fft2(wave, norm="ortho"))
            window += step * weights * (fft.ifft2(field, norm="ortho") - wave)
    return sample
