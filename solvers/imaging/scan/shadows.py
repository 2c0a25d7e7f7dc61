"""How the sample's shadow moves across the detector as the scan goes on.

In the near field, and in the far field of a defocused beam, it moves in proportion to the stage.
That one 2 x 2 map holds the orientation, and the magnification or the defocus.
"""

import numpy as np
from scipy import fft, ndimage, optimize
from scipy.spatial import KDTree

from solvers.imaging.detector import Detector
from solvers.runtime.arrays import Array

_MOST_PAIRS = 160
_RANKS = np.array([1, 2, 3, 4, 6, 9, 14, 22])  # of the neighbours that a frame is paired with
_LEAST_SIGNIFICANCE = 7.0


def shadow_map(stack: Array, places: Array, detector: Detector) -> Array | None:
    """Detector pixels for each pixel of the positions, or None if no shadow stands out."""
    ranks = _RANKS[len(places) > _RANKS]
    if len(ranks) < 2:
        return None
    nearest = KDTree(places).query(places, list(ranks + 1))[1]
    pairs = np.column_stack([np.arange(len(places)).repeat(len(ranks)), nearest.ravel()])
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    pairs = pairs[np.random.default_rng(0).permutation(len(pairs))[:_MOST_PAIRS]]
    moves = places[pairs[:, 1]] - places[pairs[:, 0]]
    if not (step := np.quantile(np.linalg.norm(moves, axis=1), 0.2)) > 0:
        return None
    likeness = _correlations(stack, pairs, detector)
    sides, index = np.array(detector.shape), np.arange(len(pairs))

    def total(maps: Array) -> Array:
        shifts = np.rint(maps @ moves.T).astype(np.intp)
        within = (2 * np.abs(shifts) < sides[:, None]).all(axis=-2)
        found = likeness[index, shifts[..., 0, :] % sides[0], shifts[..., 1, :] % sides[1]]
        return (found * within).sum(axis=-1)

    def loss(flat: Array) -> float:
        points = [index, *(flat.reshape(2, 2) @ moves.T % sides[:, None])]
        return -float(ndimage.map_coordinates(likeness, points, order=1, mode="grid-wrap").sum())

    sizes = np.geomspace(0.7, 0.4 * sides.min(), 60) / step
    maps = np.array([size * turn for turn in _turns(sides) for size in sizes])
    scores = np.concatenate([total(part) for part in np.array_split(maps, len(maps) // 500 + 1)])
    best = maps[scores.argmax()]
    simplex = best.ravel() + np.vstack([np.zeros(4), 0.05 * np.abs(best).max() * np.eye(4)])
    options = {"initial_simplex": simplex, "xatol": 1e-3 * np.abs(best).max(), "fatol": np.inf}
    found = optimize.minimize(loss, best.ravel(), method="Nelder-Mead", options=options)
    is_clear = -found.fun > _LEAST_SIGNIFICANCE * 1.48 * np.median(np.abs(scores))
    return found.x.reshape(2, 2) if is_clear and np.linalg.cond(found.x.reshape(2, 2)) < 5 else None


def _turns(sides: Array) -> list[Array]:
    """Rotations and reflections. A frame that is not square may stretch them either way."""
    angles = np.radians(np.arange(0, 360, 5))
    turns = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]])
    aspect = sides / np.sqrt(sides.prod())
    aspects = [aspect] if sides[0] == sides[1] else [np.ones(2), aspect, 1 / aspect]
    return [
        stretch[:, None] * turn * [mirror, 1]
        for stretch in aspects
        for turn in turns.transpose(2, 0, 1)
        for mirror in (1, -1)
    ]


def _correlations(stack: Array, pairs: Array, detector: Detector) -> Array:
    """For each pair, how alike the second frame is to the first one shifted."""
    contrast = np.nan_to_num(detector.residuals(stack, detector.typical.ravel().astype(np.float32)))
    limit = 3 * detector.scale.ravel()
    is_inlier = (np.abs(contrast) < 1.5 * limit) & detector.usable.ravel()
    contrast = np.clip(contrast, -limit, limit) * is_inlier
    spectra = fft.fft2(
        (contrast - contrast.mean(axis=0)).astype(np.float32).reshape(-1, *detector.shape)
    )
    # Half-way whitening sharpens the peaks without handing them to the noise.
    power = ndimage.gaussian_filter(np.mean(np.abs(spectra) ** 2, axis=0), 1, mode="wrap")
    weights = 1 / np.sqrt(power + 1e-30)
    weights[0, 0] = 0
    # What stands still on the detector is even in the shift, so only the odd part is kept.
    odd = (spectra[pairs[:, 1]] * spectra[pairs[:, 0]].conj()).imag * weights
    return np.ascontiguousarray(-fft.ifft2(odd).imag)
