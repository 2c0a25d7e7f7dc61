"""The measured frames, read a few at a time."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from solvers.runtime.arrays import Array

#: Gives the intensities of some frames: NaN where not measured, and +infinity where saturated.
Reader = Callable[[Array], Array]

_MOST_ENTRIES_TO_KEEP = 1 << 25
_ENTRIES_AT_ONCE = 1 << 20
_MOST_FITTED_ENTRIES = 10_000_000


def evenly_spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.intp))


def kept_fits(count: int, size: int) -> Array:
    """The frames whose prediction a result keeps: all, unless that would make it large."""
    return evenly_spread(count, min(count, max(_MOST_FITTED_ENTRIES // size, 1)))


class Frames:
    """Flat intensities in single precision, over a power of four that brings them near 1."""

    def __init__(self, read: Reader, count: int, shape: tuple[int, ...]) -> None:
        self._read, self.count, self.shape = read, count, shape
        self.size = shape[0] * shape[1]
        some = read(self.spread(8)).astype(float)
        lit = some[np.isfinite(some) & (some > 0)]
        self.unit = 4.0 ** round(np.log2(np.quantile(lit, 0.9)) / 2) if lit.size else 1.0
        self._kept: Array | None = None
        if count * self.size <= _MOST_ENTRIES_TO_KEEP:
            kept = np.empty((count, self.size), np.float32)
            for chosen in self.pieces():
                kept[chosen] = self[chosen]
            self._kept = kept

    @classmethod
    def of(cls, intensities: Array) -> Self:
        return cls(intensities.__getitem__, len(intensities), intensities.shape[1:])

    def __getitem__(self, chosen: Array) -> Array:
        if self._kept is not None:
            return self._kept[chosen]
        values = self._read(chosen).reshape(len(chosen), self.size)
        return np.ascontiguousarray(values / self.unit, np.float32)

    def subset(self, chosen: Array, power: float = 1) -> Self:
        """Some frames, held in memory and in the same unit, or raised to a power."""
        values = self[chosen] if power == 1 else np.maximum(self[chosen], 0) ** power
        part = copy.copy(self)
        part.count, part._kept = len(chosen), values
        return part

    def only(self, kept: Array) -> Self:
        """The same frames, with nothing measured outside the entries that are marked."""
        part = copy.copy(self)
        part._kept = np.where(kept, self[np.arange(self.count)], np.float32(np.nan))
        return part

    def spread(self, most: int) -> Array:
        """The indices of a few frames from all over."""
        return evenly_spread(self.count, most)

    def pieces(self) -> list[Array]:
        """All indices, in pieces of bounded size."""
        count = min(-(-self.count * self.size // _ENTRIES_AT_ONCE), self.count)
        return np.array_split(np.arange(self.count), count)
