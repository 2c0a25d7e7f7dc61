"""What the object must be: zero outside a support, and perhaps real or non-negative."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

import numpy as np

from solvers.imaging.pattern.centre import circular_moments, wrapped
from solvers.imaging.pattern.grids import blurred
from solvers.runtime.arithmetic import ZERO
from solvers.runtime.arrays import Array
from solvers.runtime.compiled import kernel


class Values(IntEnum):
    COMPLEX, REAL, NONNEGATIVE = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Constraints:
    support: Array
    values: Values
    #: How far the pattern's centre lies from its pixel. A real object is tilted by as much.
    offset: Array
    #: The support never grows beyond this.
    limit: Array | None = None

    @cached_property
    def tilt(self) -> Array:
        """The phase that each pixel has if it is positive."""
        if self.values == Values.COMPLEX or not self.offset.any():
            return np.ones(self.support.shape, np.complex64)
        turns = sum(place * offset for place, offset in zip(self.places, self.offset, strict=True))
        return np.exp(2j * np.pi * turns).astype(np.complex64)

    @cached_property
    def places(self) -> tuple[Array, ...]:
        return places_about(self.support)

    @property
    def arguments(self) -> tuple[Array, Array, int]:
        """For a kernel that calls `allowed`."""
        return self.support.ravel(), self.tilt.ravel(), int(self.values)

    def impose(self, image: Array) -> Array:
        """The nearest image that is allowed, once turned to the phase that suits it best."""
        result = np.array(image, np.complex64, order="C")
        if self.values != Values.COMPLEX:
            inside = (result * self.tilt.conj())[self.support].astype(complex)
            turn = np.exp(-0.5j * np.angle(np.sum(inside**2)))
            result *= np.complex64(turn if (inside * turn).real @ np.abs(inside) >= 0 else -turn)
        project(result.ravel(), *self.arguments)
        return result

    def wrapped_around(
        self, fitted: Array, width: float, clearance: float, shares: tuple[float, float]
    ) -> Self:
        """Shrinkwrap: the support becomes where the blurred image stands clear of its floor.

        A fixed share of the peak cuts off the dim parts of one object and leaves a halo around
        another. The floor is what the data put outside the support, over the support's size. It is
        high until a start has found the object, and then falls. `shares` of the peak bound the
        threshold.
        """
        sizes = np.abs(fitted)
        outside = sizes[~self.support]
        floor = np.sqrt(outside @ outside / max(self.support.sum(), 1)) if len(outside) else np.inf
        sizes = blurred(sizes if self.limit is None else sizes * self.limit, width)
        support = sizes >= np.clip(clearance * floor, *(share * sizes.max() for share in shares))
        return replace(self, support=support if self.limit is None else support & self.limit)


def places_about(weights: Array) -> tuple[Array, ...]:
    """Along each axis, the distance from the middle of the weights, in sides."""
    middles = zip(weights.shape, circular_moments(weights)[0], strict=True)
    return np.ix_(*(wrapped(np.arange(side) - at, side) / side for side, at in middles))


@kernel
def allowed(value: Any, inside: Any, tilt: Any, values: int) -> Any:
    along = value.real * tilt.real + value.imag * tilt.imag
    along = max(along, ZERO) if values == 2 else along
    return (value if values == 0 else tilt * along) * np.float32(inside)


@kernel
def project(image: Array, support: Array, tilt: Array, values: int) -> None:
    for i in range(len(image)):
        image[i] = allowed(image[i], support[i], tilt[i], values)
