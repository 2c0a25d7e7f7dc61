"""Statistics of stacks of frames that have gaps and outliers."""

import numpy as np
from scipy import ndimage

from solvers.runtime.arrays import Array


def quantiles(stack: Array, *shares: float) -> Array:
    """Of each column, without its NaN; NaN where it has nothing else."""
    ordered = np.ascontiguousarray(stack.T)
    ordered.sort(axis=1)
    counts = np.full(len(ordered), len(stack))
    holed = np.flatnonzero(np.isnan(ordered[:, -1]))
    counts[holed] -= np.isnan(ordered[holed]).sum(axis=1)
    ranks = (np.maximum(counts - 1, 0) * np.array(shares)[:, None] + 0.5).astype(np.intp)
    return ordered[np.arange(len(ordered)), ranks]


def column_means(stack: Array) -> Array:
    known = stack == stack
    return np.where(known, stack, 0).sum(axis=0) / known.sum(axis=0).astype(stack.dtype)


def filled(image: Array, known: Array) -> Array:
    """Each unknown pixel takes the value of the nearest known one."""
    known = known & np.isfinite(image)
    if known.all() or not known.any():
        return np.where(known, image, 0)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def neighbours(image: Array, reach: int = 1) -> Array:
    """The values in the square around each pixel, sorted along a new last axis."""
    side = 2 * reach + 1
    views = np.lib.stride_tricks.sliding_window_view(np.pad(image, reach, "wrap"), (side, side))
    around = np.array(views).reshape(*image.shape, -1)
    around.sort(axis=-1)
    return around


def local_median(image: Array, reach: int = 1) -> Array:
    around = neighbours(image, reach)
    return around[..., around.shape[-1] // 2]


def trimmed_mean_square(values: Array, least: float = 0) -> float:
    """Without values beyond about five deviations, unless they are within `least`."""
    squares = np.square(values, dtype=float)
    estimate = float(np.quantile(squares, 0.7))
    for _ in range(3):
        estimate = float(squares[squares <= 25 * estimate + least**2].mean())
    return estimate
