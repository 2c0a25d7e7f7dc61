"""The faults that a pattern shows before anything is fitted. Later the fit may clear a pixel."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from solvers.imaging.statistics import filled
from solvers.runtime.arrays import Array

_CANDIDATES_AT_ONCE = 1 << 16
_FEWEST_SATURATED = 4


def suspects(photons: Array) -> Array:
    """Hot and dead pixels, cosmic rays, gaps and lost frames. NaN and infinity are not measured."""
    stack = photons.reshape(-1, *photons.shape[-2:])
    known = np.isfinite(stack)
    values = np.where(known, np.maximum(stack, 0), 0)
    bright = _spikes(values, known)
    if len(stack) > 1:  # a detector's defect is in every frame
        bright |= bright.mean(axis=0) > 0.3
    known &= ~bright
    dark = _empty_slices(values * known, known)
    known &= ~dark
    dark |= _pits(values, known)
    dark |= np.array([_holes(*frame) for frame in zip(values, known, strict=True)])
    if len(stack) > 1:
        total, seen = (values * known).sum(axis=0), np.asarray(known.any(axis=0))
        dark |= _holes(total, seen) | _spikes(total[None], seen[None])
    return (bright | dark).reshape(photons.shape) & np.isfinite(photons)


def saturated(photons: Array, usable: Array) -> Array:
    """Readings that pile up at the highest level."""
    top = photons[usable].max(initial=0)
    pile = usable & (photons == top)
    below = np.count_nonzero(usable & (photons < top) & (photons >= min(0.97 * top, top - 1)))
    # A symmetric object repeats its brightest value too, but not on neighbouring pixels.
    is_plateau = np.count_nonzero(pile) > ndimage.label(pile)[1] + _FEWEST_SATURATED
    return pile & (is_plateau and top > 20 and np.count_nonzero(pile) > 3 * below)


def shadow(photons: Array, usable: Array, centre: tuple[int, ...]) -> Array:
    """A beamstop that some light passes: a wide hollow at the centre, far darker than its rim."""
    reach = [min(side // 4, 48) for side in photons.shape]
    around = np.ix_(
        *(
            np.arange(c - r, c + r + 1) % side
            for c, r, side in zip(centre, reach, photons.shape, strict=True)
        )
    )
    near = np.where(usable[around], photons[around], 0)
    rim = ndimage.grey_closing(near, [min(r | 1, 2 * r + 1) for r in reach])
    hollow = (near < 0.05 * rim) & (rim >= 0.5 * rim[tuple(reach)])
    labels = ndimage.label(ndimage.binary_opening(hollow, np.ones((3,) * near.ndim)))[0]
    found = np.zeros(photons.shape, bool)
    if (label := labels[tuple(reach)]) and usable[around][labels == label].mean() > 0.5:
        found[around] = ndimage.binary_propagation(labels == label, mask=hollow)
    return found & usable


def _spikes(values: Array, known: Array) -> Array:
    """Speckles are at least two pixels wide, so what is narrower is not diffraction."""
    floor = ndimage.grey_opening(values, (1, 3, 3), mode="wrap")
    found = np.zeros(values.shape, bool)
    for places, adjacent, wider in _surroundings(values, known, values > 2 * floor + 5):
        own, rival, level = values[places], adjacent[:, -3], wider[:, -10]
        found[places] = (own > 4 * rival + 4 * np.sqrt(rival) + 7) | (own > 60 * level + 30)
    return found


def _pits(values: Array, known: Array) -> Array:
    """Pixels stuck at a level far below the light that they get."""
    roof = ndimage.grey_closing(values, (1, 3, 3), mode="wrap")
    found = np.zeros(values.shape, bool)
    for places, adjacent, _ in _surroundings(values, known, roof > 4 * values + 20):
        found[places] = adjacent[:, 2] > 6 * values[places] + 20
    return found


def _surroundings(
    values: Array, known: Array, chosen: Array
) -> Iterator[tuple[tuple[Array, ...], Array, Array]]:
    """The chosen pixels that have enough known neighbours, and the sorted values of their squares
    of three and of five. Unknown ones count as zero."""
    rows, columns = np.mgrid[-2:3, -2:3].reshape(2, -1)
    is_adjacent = np.maximum(abs(rows), abs(columns)) == 1
    places = np.argwhere(chosen & known)
    for part in np.array_split(places, len(places) // _CANDIDATES_AT_ONCE + 1):
        frame, row, column = part.T[:, :, None]
        around = (frame, (row + rows) % values.shape[1], (column + columns) % values.shape[2])
        enough = known[around][:, is_adjacent].sum(axis=1) >= 5
        near = (values[around] * known[around])[enough]
        yield tuple(part[enough].T), np.sort(near[:, is_adjacent]), np.sort(near)


def _empty_slices(values: Array, known: Array) -> Array:
    """Whole rows, columns or frames that are dark, between ones that are not."""
    found = np.zeros(values.shape, bool)
    for axis in range(values.ndim):
        others = tuple(other for other in range(values.ndim) if other != axis)
        totals = values.sum(axis=others, dtype=float)
        empty = (totals == 0) & (filled(totals, totals > 0) > 8)
        if axis == 0 and len(totals) > 4:  # the shutter or the beam failed for most of a frame
            empty |= totals + 20 < 0.1 * ndimage.grey_closing(totals, 3, mode="nearest")
        found |= np.expand_dims(empty, others)
    return found & known


def _holes(values: Array, known: Array) -> Array:
    """Zeros in a frame whose nearest lit pixels have too much light for chance to leave none."""
    lit = known & (values > 0)
    if values[lit].max(initial=0) <= 4:
        return np.zeros(values.shape, bool)
    total, count = (ndimage.uniform_filter(v, 3, float, "wrap") for v in (values * lit, lit))
    return known & ~lit & (filled(total / np.maximum(count, 0.3), lit) > 4)
