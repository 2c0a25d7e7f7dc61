"""Zernike terms of a pupil's phase, in Noll's order and in radians rms.

Coordinates are over the pupil's radius. The angle runs from the columns' axis towards the rows',
so term 2 is a tilt along the columns and term 3 one along the rows.
"""

import math

import numpy as np
from scipy import special

from solvers.runtime.arrays import Array

#: Up to the seventh radial order, and the third spherical term.
TERMS = 37
#: Piston, the two tilts and defocus, which only move the image.
PLACEMENT = 4

_STEPS, _LOW_TERMS = 6, 22


def orders(term: int) -> tuple[int, int]:
    """The radial and azimuthal order of a term, counted from 1. A sine's is negative."""
    radial = (math.isqrt(8 * term - 7) - 1) // 2
    place = term - radial * (radial + 1) // 2
    azimuthal = place - (place + radial) % 2
    return radial, -azimuthal if term % 2 else azimuthal


def basis(rows: Array, columns: Array, count: int = TERMS) -> Array:
    """(count, *the coordinates' shape), zero outside the unit circle."""
    radii, angles = np.hypot(rows, columns), np.arctan2(rows, columns)
    terms, inner = np.empty((count, *radii.shape)), np.minimum(radii, 1)
    for index in range(count):
        n, m = orders(index + 1)
        radial = special.eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * inner**2 - 1)
        around = np.sin(-m * angles) if m < 0 else np.cos(m * angles)
        terms[index] = math.sqrt((n + 1) * (2 if m else 1)) * radial * inner ** abs(m) * around
    return terms * (radii <= 1)


def fit(
    pupil: Array, rows: Array, columns: Array, count: int = TERMS, weights: Array | None = None
) -> Array:
    """The terms of a 2-D complex pupil, centred or in the order of a transform.

    The phase may wrap, as long as neighbours mostly differ by less than pi. By default a pixel
    weighs as much as its magnitude.
    """
    rows, columns = np.broadcast_arrays(rows, columns)
    inside = np.hypot(rows, columns) <= 1
    weights = (np.abs(pupil) if weights is None else weights) * inside
    terms, known = basis(rows[inside], columns[inside], count), np.flatnonzero(inside)
    values, shares = pupil[inside], weights[inside]
    slots = np.full(pupil.shape, -1)
    slots.flat[known] = np.arange(len(known))
    pairs = []
    for axis in (0, 1):
        gaps = np.hypot(*(np.roll(v, 1, axis) - v for v in (rows, columns)))
        beside = np.roll(slots, 1, axis)
        is_pair = inside & (beside >= 0) & (gaps < 1.5 * np.median(gaps))
        pairs.append([slots[is_pair], beside[is_pair]])
    here, there = np.concatenate(pairs, axis=1)
    # Slopes do not wrap, so they lead to where the phase itself can be fitted.
    slopes, steps = terms[:, here] - terms[:, there], values[here] * values[there].conj()
    found, trusts = np.zeros(count), np.minimum(shares[here], shares[there])
    # The high terms come later: they would follow a lone step at the rim that does wrap.
    for some in (slice(_LOW_TERMS), slice(None)):
        found[some] = _refined(found[some], slopes[some], steps, trusts)
    found[0] = np.angle(np.vdot(np.exp(1j * (found @ terms)), shares * np.sign(values)))
    return _refined(found, terms, values, shares)


def _refined(found: Array, terms: Array, values: Array, weights: Array) -> Array:
    """Least squares on the wrapped difference, which comes to ignore what is far off."""
    for step in range(_STEPS):
        misses = np.angle(values * np.exp(-1j * (found @ terms)))
        weighted = terms * (weights * (np.cos(misses / 2) ** 2 if step else 1))
        found = found + np.linalg.lstsq(weighted @ terms.T, weighted @ misses, 1e-9)[0]
    return found


def strehl(pupil: Array, rows: Array, columns: Array, terms: Array | None = None) -> float:
    """The brightest point of the focus, over that of the same magnitudes with a flat phase.

    It is sought in all three directions, from the place that the pupil's `terms` give.
    """
    terms = fit(pupil, rows, columns) if terms is None else terms
    rows, columns = np.broadcast_arrays(rows, columns)
    inside = np.hypot(rows, columns) <= 1
    moves, values = basis(rows[inside], columns[inside], PLACEMENT), pupil[inside]
    place, total = np.array(terms[:PLACEMENT], float), np.abs(values).sum() + 1e-300
    # No peak is sharper than a flat phase's, so a step by its curvature always climbs.
    inverse = np.linalg.pinv((moves * np.abs(values)) @ moves.T)
    for _ in range(100):
        place += inverse @ (moves @ (values * np.exp(-1j * (place @ moves))).imag)
    return float(abs(np.vdot(np.exp(1j * (place @ moves)), values)) / total) ** 2
