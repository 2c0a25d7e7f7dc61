"""Phase vortices, in which a fit to a strong phase object gets caught."""

import numpy as np
from scipy import fft

from solvers.runtime.arrays import Array

_MOST_VORTICES = 0.01  # per lit pixel; beyond it the sample itself is a speckle


def unwinding(image: Array, lit: Array, most: float = _MOST_VORTICES) -> Array | None:
    """The phase that takes the vortices out of the lit part of an image, if it has a few."""
    down = np.angle(image[1:] * image[:-1].conj())
    right = np.angle(image[:, 1:] * image[:, :-1].conj())
    turns = np.rint((right[:-1] + down[:, 1:] - right[1:] - down[:, :-1]) / (2 * np.pi))
    turns *= lit[1:, 1:]
    if not 0 < np.count_nonzero(turns) < most * np.count_nonzero(lit):
        return None
    # Slopes with these curls and no others: they sum to a staircase with cuts, less its smooth part
    steps = 2 * np.pi * np.pad(np.cumsum(turns, axis=0), ((1, 0), (0, 0)))
    sources = np.diff(np.pad(steps, ((0, 0), (1, 1))), axis=1)
    rows, columns = np.ix_(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in image.shape))
    laplacian = rows + columns
    laplacian[0, 0] = np.inf
    return -fft.idctn(fft.dctn(sources) / laplacian)
