"""The phase of an image without its jumps, and without its ramp. NaN marks unknown pixels."""

import numpy as np
from scipy import fft

from solvers.runtime.arrays import Array

_MOST_ROUNDS = 8
_MOST_SAMPLES = 1 << 16
_TURN = np.float32(2 * np.pi)


def wrapped(phase: Array) -> Array:
    return phase - _TURN * np.rint(phase / _TURN)


def unwrapped(phase: Array) -> Array:
    """The same phase up to whole turns, which follow the least-squares fit to its slopes.

    Unknown pixels pull that fit flat, so what it leaves is fitted again.
    """
    known = np.isfinite(phase)
    if not known.any():
        return phase
    smooth, turns = np.zeros_like(phase), np.zeros_like(phase)
    for _ in range(_MOST_ROUNDS):
        smooth += _integrated(phase - smooth)
        smooth += np.angle(np.exp(1j * _sample((phase - smooth)[known])).sum())
        turns, earlier = np.rint((smooth - phase) / _TURN), turns
        if np.array_equal(turns, earlier, equal_nan=True):
            break
    return phase + _TURN * (turns - np.rint(np.median(_sample(turns[known]))))


def levelled(phase: Array) -> Array:
    """An unwrapped phase, less the plane that fits it best."""
    rows, columns = np.unravel_index(_sample(np.flatnonzero(np.isfinite(phase))), phase.shape)
    design = np.column_stack([np.ones(len(rows)), rows, columns])
    offset, down, across = np.linalg.lstsq(design, phase[rows, columns])[0]
    height, width = (np.arange(side, dtype=phase.dtype) for side in phase.shape)
    return phase - (offset + down * height)[:, None].astype(phase.dtype) - float(across) * width


def _integrated(phase: Array) -> Array:
    """Poisson's equation for the wrapped differences (Ghiglia and Romero, 1994)."""
    curvature = sum(
        np.diff(np.nan_to_num(wrapped(np.diff(phase, axis=axis))), 1, axis, *[np.float32(0)] * 2)
        for axis in (0, 1)
    )
    down, across = (-4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in phase.shape)
    gains = np.add.outer(down, across, dtype=phase.dtype)
    gains[0, 0] = np.inf
    return np.asarray(fft.idctn(fft.dctn(curvature) / gains))


def _sample(values: Array) -> Array:
    return values[:: len(values) // _MOST_SAMPLES | 1]
