"""Broad features of the phase, which change the frames so little that small steps never get there.

Once a pass, their gradient is divided by the misfit's curvature at each spatial frequency.
"""

import numpy as np
from scipy import fft

from solvers.imaging.fit import Fit
from solvers.runtime.arrays import Array

_FRAMES, _NUDGE = 4, 0.05
_FREQUENCIES = 0.16 / 2.0 ** np.arange(5, -1, -1)  # cycles per pixel


def transfer(fit: Fit, among: Array) -> Array:
    """The share of a faint ripple in the phase that shows in the frames, at each frequency of the
    sample's half-spectrum. It is measured, so it holds for any probe and propagation."""
    chosen = among[:: len(among) // _FRAMES + 1]
    image, shares = fit.sample.image, np.zeros((2, len(_FREQUENCIES)))
    plain = fit.predict(chosen)
    roots = fit.detector.roots(plain)
    try:
        for axis, side in enumerate(image.shape):
            for index, frequency in enumerate(_FREQUENCIES):
                ripple = np.exp(1j * _NUDGE * np.sin(2 * np.pi * frequency * np.arange(side)))
                fit.sample.image = image * np.expand_dims(ripple.astype(np.complex64), 1 - axis)
                change = fit.detector.roots(fit.predict(chosen)) - roots
                shares[axis, index] = np.vdot(change, change) / (
                    _NUDGE**2 / 2 * plain.sum() + 1e-30
                )
    finally:
        fit.sample.image = image
    rising = np.maximum.accumulate(np.nan_to_num(shares.max(axis=0), nan=1) + 1e-12)
    radii = np.hypot(fft.fftfreq(image.shape[0])[:, None], fft.rfftfreq(image.shape[1]))
    found = np.exp(np.interp(np.log(radii + 1e-9), np.log(_FREQUENCIES), np.log(rising), right=0))
    return (found * np.minimum(radii / _FREQUENCIES[0], 1) ** 2).astype(np.float32)


def leap(torque: Array, shares: Array, steps: float, floor: float) -> Array:
    """The change of phase that a pass of so many full steps has left undone.

    `torque` is the pull on each pixel's phase, over the light of a typical pixel.
    """
    gains = np.exp(-steps * shares) / (shares + floor)
    gains[0, 0] = 0
    return fft.irfft2(fft.rfft2(torque) * gains, torque.shape)
