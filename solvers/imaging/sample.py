"""The image that is being fitted."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from solvers.imaging import sweep
from solvers.imaging.optics import refocused
from solvers.runtime.arrays import Array
from solvers.runtime.compiled import kernel
from solvers.runtime.threads import pieces, spread

#: Changes an image in place, to the nearest that is allowed.
Constraint = Callable[[Array], None]

_ROUNDS = 3
_WORK_PER_PIXEL = 10


class Sample:
    def __init__(self, image: Array, constraint: Constraint | None = None) -> None:
        self.image, self.constraint = np.array(image, np.complex64, order="C"), constraint
        self._total = np.zeros(image.shape, np.float32)
        #: The pull on each pixel's phase, summed since it was last cleared.
        self.torque = np.zeros(image.shape, np.float32)
        self._dual: Array | None = None
        self.forget()

    def forget(self) -> None:
        self._earlier = self.image.copy()

    def descend(self, corners: Array, pulls: sweep.Pulls, floor: float, rate: float) -> None:
        """Each pixel's pull is divided by its light in this batch, plus the floor."""
        numbers = np.float32(floor + 1e-30), np.float32(rate)
        arrays = self.image, self._total, self.torque, corners
        lanes = len(pieces(pulls.light.size, _WORK_PER_PIXEL, most=4))
        spread(lambda lane: sweep.descend(*arrays, pulls, *numbers, lane, lanes), range(lanes))
        if self.constraint:
            self.constraint(self.image)

    def coast(self, momentum: float) -> None:
        change, self._earlier = self.image - self._earlier, self.image.copy()
        self.image += np.float32(momentum) * change

    def multiply(self, factors: Array) -> None:
        """Without disturbing its momentum."""
        self.image *= factors
        self._earlier *= factors

    def refocus(self, change: Array) -> None:
        self.image, self._earlier = (refocused(v, change) for v in (self.image, self._earlier))

    def stretch(self, matrix: Array, centre: Array) -> None:
        """Move each point by `matrix` times its offset from the centre."""
        back = np.linalg.inv(np.eye(2) + matrix)
        velocity = self.image - self._earlier
        self.image = ndimage.affine_transform(
            self.image, back, centre - back @ centre, mode="nearest"
        )
        self._earlier = self.image - velocity

    def calm(self, strength: Array, lit: Array) -> None:
        """The proximal step of total variation, which flattens noise and keeps edges.

        Of magnitude and phase, the one with the weaker edges is flattened more.
        """
        if self._dual is None:
            self._dual = np.zeros((2, *self.image.shape), np.complex64)
        some = np.flatnonzero(lit[:-2])[:: lit.size // 4096 | 1]
        here, below = self.image.flat[some], self.image[2:].flat[some]
        edges = (below - here) * np.sign(below + here).conj()
        ratio = (np.abs(edges.imag).sum() + 1e-20) / (np.abs(edges.real).sum() + 1e-20)
        ratio = np.float32(np.clip(ratio, 0.5, 2.5))
        _flatten(self.image, strength.astype(np.float32), ratio, self._dual)
        if self.constraint:
            self.constraint(self.image)


@kernel
def _flatten(image: Array, strength: Array, ratio: np.float32, dual: Array) -> None:
    """Chambolle's projected gradient on the dual, which is carried over from call to call."""
    # Indexing from 0, and the detour through `fresh`, let the compiler vectorise the loops.
    height, width = image.shape
    given, tiny, one = image.copy(), np.float32(1e-20), np.float32(1)
    fresh = np.empty(2 * width, np.complex64)
    for turn in range(_ROUNDS + 1):
        for row in range(height):
            down, above = dual[0, row][1:], dual[0, row - 1][1:]
            right, left = dual[1, row][1:], dual[1, row]
            line, source, weights = image[row][1:], given[row][1:], strength[row][1:]
            for column in range(width - 1):
                inflow = down[column] - above[column] + right[column] - left[column]
                line[column] = source[column] + weights[column] * inflow
        for row in range(height - 1 if turn < _ROUNDS else 0):
            line, below, beside = image[row][1:], image[row + 1][1:], image[row][2:]
            down, right, weights = dual[0, row][1:], dual[1, row][1:], strength[row][1:]
            for column in range(width - 2):
                here, step = line[column], np.float32(0.1) / (weights[column] + tiny)
                a = down[column] + step * (below[column] - here)
                b = right[column] + step * (beside[column] - here)
                axis = (below[column] + beside[column] + here + here).conjugate()
                p, q = a * axis, b * axis
                radial = (p.real * p.real + q.real * q.real) / (ratio * ratio)
                size = (radial + p.imag * p.imag + q.imag * q.imag) / (
                    axis.real * axis.real + axis.imag * axis.imag + tiny
                )
                shrink = one / np.sqrt(max(size, one))
                fresh[2 * column], fresh[2 * column + 1] = a * shrink, b * shrink
            for column in range(width - 2):
                down[column], right[column] = fresh[2 * column], fresh[2 * column + 1]
