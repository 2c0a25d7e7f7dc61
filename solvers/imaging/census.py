"""What the frames say of each other before any fit: which are lost, and which to keep out."""

import numpy as np
from scipy.spatial import KDTree

from solvers.imaging.detector import Detector
from solvers.imaging.frames import Frames
from solvers.runtime.arrays import Array

#: A frame this many times darker or brighter than it should be is lost.
LOST_RATIO = 6.0
_NEIGHBOURS = 6
_MOST_HELD_OUT = 24


def brightness(frames: Frames, detector: Detector) -> Array:
    """Each frame's light over the typical frame's, with outliers cut down."""
    usable, typical = detector.usable.ravel(), detector.typical.ravel().astype(np.float32)
    limit = np.float32(2 * LOST_RATIO) * typical + np.float32(8 * detector.noise.offset)
    weights = usable * np.sqrt(typical)  # the dark rim shows mostly background
    found = np.empty(frames.count)
    for chosen in frames.pieces():
        values = frames[chosen]
        known = np.isfinite(values)
        seen = np.where(known, np.minimum(values, limit), 0) @ weights
        found[chosen] = seen / (known @ (weights * typical) + 1e-30)
    return found


def odd_ones(levels: Array, places: Array) -> Array:
    """Marks frames that are far darker or brighter than those taken beside them."""
    nearest = KDTree(places).query(places, min(_NEIGHBOURS + 1, len(places)))[1]
    around = np.median(levels[nearest].reshape(len(places), -1), axis=1)
    return (levels * LOST_RATIO <= around) | (levels > LOST_RATIO * around)


def held_out(places: Array, among: Array, random: np.random.Generator, share: float = 0.1) -> Array:
    """Frames apart from each other, and surrounded by others where that can be."""
    points = places[among]
    count = int(np.clip(round(share * len(among)), 1, _MOST_HELD_OUT))
    nearest = KDTree(points).query(points, min(9, len(among)))[1].reshape(len(among), -1)
    offsets = points[nearest] - points[:, None]
    lopsided = np.linalg.norm(offsets.sum(axis=1), axis=1)
    lopsided /= np.linalg.norm(offsets, axis=2).sum(axis=1) + 1e-30
    free = np.ones(len(among), bool)
    chosen: list[int] = []
    for index in np.argsort(np.maximum(lopsided, 0.3) + 0.05 * random.random(len(among))):
        if free[index] and len(chosen) < count:
            chosen.append(index)
            free[nearest[index, :5]] = False
    return np.sort(among[chosen])


def central(places: Array, among: Array, count: int) -> Array:
    """The frames nearest to the middle of the scan, nearest first."""
    distances = np.linalg.norm(places[among] - np.median(places[among], axis=0), axis=1)
    return among[np.argsort(distances, kind="stable")[:count]]


def halves(places: Array, among: Array) -> tuple[Array, Array]:
    """Two sets of frames that interleave like the squares of a chessboard."""
    points = places[among]
    distances, nearest = KDTree(points).query(points, min(9, len(among)))
    weights = 1 / (distances + 0.1 * np.median(distances) + 1e-9) ** 3
    sides = np.zeros(len(among))
    for index in np.lexsort(points.T):
        pull = weights[index] @ sides[nearest[index]]
        sides[index] = -np.sign(pull) or 1
    return among[sides > 0], among[sides < 0]
