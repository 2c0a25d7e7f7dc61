"""Matching the axes of the user's measurements to those of the operator, and back."""

import math
from dataclasses import dataclass, replace

from robustam.errors import InputError
from solvers.imaging.instrument import Instrument
from solvers.operators.base import Operator
from solvers.operators.hadamard import HadamardOperator
from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Arrangement:
    """`axes` orders the user's axes as the operator counts measurements, after any batch axis."""

    shape: tuple[int, ...]
    batch_axis: int | None
    axes: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], batch_axis: int | None) -> "Arrangement":
        if batch_axis is not None:
            if not -len(shape) <= batch_axis < len(shape) or len(shape) < 2:
                cause = f"Measurements of shape {shape} have no axis {batch_axis} beside their own."
                raise InputError("batch_axis", cause, "Count axes from 0, or leave it out.")
            batch_axis %= len(shape)
        return cls(shape, batch_axis, tuple(a for a in range(len(shape)) if a != batch_axis))

    @property
    def problem_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def batch(self) -> int:
        return 1 if self.batch_axis is None else self.shape[self.batch_axis]

    def last_axes_first(self, count: int = 1) -> "Arrangement":
        return replace(self, axes=(*self.axes[-count:], *self.axes[:-count]))

    def ones_first(self) -> "Arrangement":
        return replace(self, axes=tuple(sorted(self.axes, key=lambda axis: self.shape[axis] > 1)))

    def stacked(self, values: Array) -> Array:
        """A view with the shape (batch, *problem_shape)."""
        if self.batch_axis is None:
            return values.transpose(self.axes)[None]
        return values.transpose(self.batch_axis, *self.axes)

    def restored(self, rows: Array) -> Array:
        """From one flat row for each problem to the user's own layout."""
        if self.batch_axis is None:
            return rows.reshape(self.problem_shape).transpose(_inverse(self.axes))
        order = _inverse((self.batch_axis, *self.axes))
        return rows.reshape(len(rows), *self.problem_shape).transpose(order)


def _inverse(order: tuple[int, ...]) -> list[int]:
    return [order.index(axis) for axis in sorted(order)]


def matched(
    arrangement: Arrangement,
    operator: Operator | Instrument,
    field: str,
    columns: list[str] | None,
    notes: list[str],
) -> Arrangement:
    """Settle the order of the axes by the shapes, or name what is wrong with them."""
    expected, given = _squeezed(operator.measurement_shape), _squeezed(arrangement.problem_shape)
    arrangement = arrangement.ones_first()
    ones = len(arrangement.axes) - len(given)
    if math.prod(given) != operator.rows:
        raise _mismatch(arrangement, operator, field, columns)
    is_hadamard = isinstance(operator, HadamardOperator)
    if given == expected or len(given) < 2 or (len(expected) < 2 and not is_hadamard):
        return arrangement
    axes = arrangement.axes[ones:]
    if is_hadamard and operator.measurement_shape[0] == 1:
        frame, axes = axes, ()
    elif len(given) > 3 and given[-2:] == expected[-2:]:  # several axes count the frames
        frame, axes = axes[-2:], axes[:-2]
    elif given[0] == operator.frames and (
        is_hadamard or len(given) == 2 or given[1:] == expected[-2:]
    ):
        frame, axes = axes[1:], axes[:1]
    elif given[-1] == operator.frames and (is_hadamard or given[:-1] == expected[1:]):
        notes.append(f"The last axis of the {field} {arrangement.shape} was taken to count frames.")
        frame, axes = axes[:-1], axes[-1:]
    else:
        raise _mismatch(arrangement, operator, field, columns)
    if isinstance(operator, HadamardOperator) and operator.column_major:
        frame = frame[::-1]
    return replace(arrangement, axes=(*arrangement.axes[:ones], *axes, *frame))


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)


def _mismatch(
    arrangement: Arrangement, operator: Operator | Instrument, field: str, columns: list[str] | None
) -> InputError:
    shape, mend = (
        arrangement.shape,
        "Send one value for each measurement, with frames along the first axis.",
    )
    fitting = [axis for axis, side in enumerate(shape) if math.prod(shape) == side * operator.rows]
    if fitting and len(shape) > 1 and shape[fitting[0]] > 1:
        mend = (
            f'For {shape[fitting[0]]} problems with one operator, set "batch_axis": {fitting[0]}.'
        )
        if columns:
            mend += f' For one column, name it with "dataset": {", ".join(columns[:20])}.'
    elif math.prod(arrangement.problem_shape) == operator.rows:
        mend = "Its axes are in another order: transpose it to that shape."
    elif hasattr(operator, "propagation") or isinstance(operator, Instrument):
        mend = 'Check the number of frames, and "oversampling", "crop", "bin" and "frame_axis".'
    elif isinstance(operator, HadamardOperator):
        mend = (
            f"Each of the {operator.modulations} blocks has {operator.length} values, a power "
            "of two."
        )
    return InputError(
        field,
        f"The shape {shape} does not match the operator, which makes {operator.rows} measurements "
        f"of shape {operator.measurement_shape}.",
        mend,
    )
