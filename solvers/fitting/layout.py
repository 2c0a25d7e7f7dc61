"""How the rows of an operator fall into frames, which are the rows of a kernel's arguments."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, as_reals
from solvers.runtime.compiled import kernel
from solvers.runtime.threads import over_rows

_SAMPLE_SIZE = 1 << 14
_SHORTEST_FRAME = 64


class Layout:
    """What the problems of a batch share: the operator, its frames, and a sample of its rows."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.frames = operator.frames if operator.rows >= _SHORTEST_FRAME * operator.frames else 1
        self.frame_length = operator.rows // self.frames
        self.ones = np.ones(self.frame_length, np.float32)
        weights = operator.row_weights
        #: Takes an amplitude of a balanced operator back to the caller's units.
        self.units = self.ones if weights is None else (1 / weights).astype(np.float32)
        self.sample_rows = _sample_rows(operator.rows)

    def sample(self, values: Array) -> Array:
        """Enough columns for a median or a histogram."""
        return values if self.sample_rows is None else values.take(self.sample_rows, axis=1)

    def run(self, loop: Callable[..., None], arrays: list[Array], *shared: Any) -> None:
        """Run a kernel over frames. Arrays have the shape (batch, rows) or (batch, frames, any)."""
        count = len(arrays[0]) * self.frames
        over_rows(loop, [array.reshape(count, -1) for array in arrays], *shared)

    def per_frame(self, *values: Array, dtype: Any = np.float64) -> Array:
        """Lay out numbers that hold for a whole problem as a kernel's argument."""
        table = np.empty((len(values[0]), self.frames, len(values)), dtype)
        for column, value in enumerate(values):
            table[:, :, column] = value[:, None]
        return table

    def sums(self, batch: int, count: int) -> Array:
        return np.empty((batch, self.frames, count))

    def blend(self, factors: Array, *terms: Array) -> None:
        """The first of two or three terms becomes their sum, by each problem's row of factors."""
        reals = list(map(as_reals, terms))
        factors = factors.astype(reals[0].dtype, order="C").repeat(self.frames, axis=0)
        loop = blend_two if len(terms) == 2 else blend_three
        self.run(loop, [*reals, factors])


@functools.lru_cache(maxsize=8)
def _sample_rows(rows: int) -> Array | None:
    if rows <= _SAMPLE_SIZE:
        return None
    # One row from each stretch: a fixed stride could fall on one detector column only.
    offsets = np.random.default_rng(0x5EED).random(_SAMPLE_SIZE)
    return ((np.arange(_SAMPLE_SIZE) + offsets) * (rows / _SAMPLE_SIZE)).astype(np.intp)


@kernel
def blend_two(target: Array, other: Array, factors: Array) -> None:
    """target = factors[0] * target + factors[1] * other, on real arrays."""
    for row in range(target.shape[0]):
        keep, add = factors[row, 0], factors[row, 1]
        for i in range(target.shape[1]):
            target[row, i] = keep * target[row, i] + add * other[row, i]


@kernel
def blend_three(target: Array, second: Array, third: Array, factors: Array) -> None:
    """The same with three terms."""
    for row in range(target.shape[0]):
        keep, add, more = factors[row, 0], factors[row, 1], factors[row, 2]
        for i in range(target.shape[1]):
            target[row, i] = keep * target[row, i] + add * second[row, i] + more * third[row, i]
