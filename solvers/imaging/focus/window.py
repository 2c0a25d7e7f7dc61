"""The part of the frames that holds a bead's light. The rest has only noise and other beads."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from solvers.imaging.focus.aperture import Aperture
from solvers.imaging.focus.bead import Bead
from solvers.runtime.arrays import Array

_SMALLEST_RADIUS = 16  # of the pupil, in its pixels
_WORTH_CUTTING = 0.7  # of a side


@dataclass(frozen=True)
class Window:
    #: On the grid of the whole frames, and on that of the window.
    whole: Aperture
    own: Aperture
    corner: Array

    @classmethod
    def all_of(cls, aperture: Aperture) -> Self:
        return cls(aperture, aperture, np.zeros(2, int))

    @classmethod
    def around(cls, bead: Bead, aperture: Aperture) -> Self:
        shape = np.array(aperture.shape)
        wanted = np.maximum(2 * bead.reach, _SMALLEST_RADIUS * shape / aperture.radii)
        sides = np.array([fft.next_fast_len(int(side) + 1, real=True) for side in wanted])
        corner = np.rint(bead.centre).astype(int) - sides // 2
        is_cut = sides < _WORTH_CUTTING * shape
        if not is_cut.any():
            return cls.all_of(aperture)
        sides = np.where(is_cut, sides, shape)
        return cls(aperture, aperture.on(tuple(sides.tolist())), np.clip(corner, 0, shape - sides))

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.corner, self.corner + self.own.shape))

    def pasted(self, images: Array) -> Array:
        """Into whole frames. Flags are false beyond the window, and levels go on."""
        after = np.subtract(self.whole.shape, self.own.shape) - self.corner
        room = [(0, 0)] * (images.ndim - 2) + [*zip(self.corner, after, strict=True)]
        return np.pad(images, room, "constant" if images.dtype == bool else "edge")
