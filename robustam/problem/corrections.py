"""From what a detector wrote to amplitudes: NaN where not measured, +infinity where saturated."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from robustam.errors import InputError
from robustam.problem.arrangement import Arrangement
from robustam.problem.framing import Framing
from robustam.problem.inputs import Inputs
from robustam.problem.stated import Stated
from robustam.schema.request import RecoverRequest
from solvers.fitting.screening import is_clipped_at
from solvers.imaging.frames import Reader
from solvers.runtime.arrays import Array

Test = Callable[[Array], Array]

_ENTRIES_AT_ONCE = 1 << 22


class Corrections:
    """Works on stacks of shape (batch, *problem_shape), in which frames are the last two axes."""

    def __init__(
        self,
        request: RecoverRequest,
        inputs: Inputs,
        stated: Stated,
        field: str,
        arrangement: Arrangement,
    ) -> None:
        self.request, self.inputs, self.stated = request, inputs, stated
        self.field, self.arrangement = field, arrangement
        self.raw = arrangement.stacked(inputs.dense(field, real=True))
        self.framing = Framing.of(request, self.raw.shape[1:], inputs.notes)
        self.window = ((slice(None),) * self.raw.ndim + self.framing.window)[-self.raw.ndim :]
        self.shape = self.raw[self.window].shape

    def final_arrangement(self) -> Arrangement:
        """Of the frames once they are cropped and binned."""
        shape = list(self.arrangement.shape)
        for axis, side in zip(self.arrangement.axes[-2:], self.framing.shape, strict=True):
            shape[axis] = side
        return Arrangement(tuple(shape), self.arrangement.batch_axis, self.arrangement.axes)

    def amplitudes(self) -> Array:
        """In the user's own layout. The input is returned itself where it needs no change."""
        is_squared = self.field == "intensities" or self.framing.is_binned
        values = self._corrected(..., np.float64, is_squared)
        if is_squared:
            np.sqrt(np.maximum(values, 0, out=values), out=values)
        return self.final_arrangement().restored(values)

    def reader(self, arrangement: Arrangement, shape: tuple[int, ...]) -> Reader:
        """Gives the intensities of some frames of a stack of this shape, and reads no others."""
        final, marks = self.final_arrangement(), self._marks
        if any(value != value and count == math.prod(self.shape) for _, value, count in marks):
            raise InputError(self.field, "All values are left out.", "Check them, and the masks.")
        scan = self.shape[:-2]
        if (
            len(shape) != 3
            or self.framing.shape != shape[1:]
            or arrangement.axes[-2:] != final.axes[-2:]
        ):
            whole = final.restored(self._corrected(..., np.float64, True))
            return arrangement.stacked(whole).reshape(shape).__getitem__
        is_plain = self.field == "intensities" and self._dark is None
        is_coarse = self.raw.dtype.itemsize <= 2  # single precision has digits to spare
        dtype = np.result_type(self.raw, np.float32 if is_plain or is_coarse else float)
        return lambda chosen: self._corrected(np.unravel_index(chosen, scan), dtype, True)

    def _corrected(self, index: Any, dtype: DTypeLike, squared: bool) -> Array:
        """Of the frames that `index` picks: intensities if `squared`, and else as they came."""

        def picked(values: Array) -> Array:
            return (
                values
                if values.ndim <= 2 < len(self.shape)
                else np.broadcast_to(values, self.shape)[index]
            )

        raw, dark, gain = self.raw[self.window][index], self._dark, self._gain
        marks = [
            (picked(where) if isinstance(where, np.ndarray) else where(raw), mark)
            for where, mark, _ in self._marks
        ]
        values = raw.astype(
            dtype, copy=bool(squared or marks) or dark is not None or gain is not None
        )
        with np.errstate(all="ignore"):
            if dark is not None:
                values -= picked(dark)
            if gain is not None:
                values /= picked(gain)
            if squared and self.field == "amplitudes":
                values *= np.abs(values)
            for entries, mark in marks:
                np.copyto(values, mark, where=entries)
            # A block with a marked pixel inherits the mark.
            return self.framing.summed(values) if self.framing.is_binned else values

    @functools.cached_property
    def _dark(self) -> Array | None:
        return self._calibration("dark")

    @functools.cached_property
    def _gain(self) -> Array | None:
        """The flat field over its mean."""
        if (gain := self._calibration("flat")) is None:
            return None
        usable = np.isfinite(gain) & (gain > 0)
        trusted = functools.reduce(np.logical_and, (~bad for _, bad in self._masks), usable)
        if not trusted.any():
            raise InputError("flat", "It has no positive value.", "Send each pixel's gain.")
        relative = np.where(usable, gain, np.float32(np.nan))
        relative /= np.broadcast_to(gain, trusted.shape).mean(where=trusted, dtype=float)
        return relative

    @functools.cached_property
    def _marks(self) -> list[tuple[Array | Test, float, int]]:
        """Where, with what, and how many. Later marks override earlier ones."""
        raw, marks = self.raw[self.window], []
        self._dark, self._gain  # noqa: B018  (so that their faults and notes come first)
        pieces = np.array_split(raw, min(raw.size // _ENTRIES_AT_ONCE + 1, raw.shape[1]), axis=1)

        def mark(where: Array | Test, value: float, what: str) -> None:
            if isinstance(where, np.ndarray):
                count = int(np.count_nonzero(where)) * (raw.size // where.size)
            else:
                count = sum(int(np.count_nonzero(where(piece))) for piece in pieces)
            if count:
                marks.append((where, value, count))
                self.inputs.notes.append(f"{count} of {raw.size} values were left out: {what}.")

        if (saturation := self.stated.take("saturation", self.request.saturation)) is not None:
            mark(lambda values: values >= np.float64(saturation), np.inf, "saturated")
        if raw.dtype.kind == "f" and not all(np.isfinite(piece).all() for piece in pieces):
            mark(np.isnan, np.nan, "not measured (NaN)")
            mark(np.isinf, np.nan, "infinite")
        for test, value, what in _integer_marks(raw):
            mark(test, value, what)
        for name, bad in self._masks:
            mark(np.asarray(bad), np.nan, f"marked by {name}")
            if bad.mean() > 0.5:
                other = "bad_pixels" if name == "good_pixels" else "good_pixels"
                self.inputs.notes.append(
                    f"Most pixels ({bad.mean():.0%}) are masked by {name}. If the mask means the "
                    f"opposite, send it as {other}."
                )
        return marks

    @functools.cached_property
    def _masks(self) -> list[tuple[str, Array]]:
        masks = [
            (name, (self._fitted(name, self.inputs.dense(name)) != 0) == (name == "bad_pixels"))
            for name in ("bad_pixels", "good_pixels")
            if name in self.inputs
        ]
        if (mask := self._from_file("mask", self._fitted)) is not None:
            masks.append(("the file's mask", mask))
        return masks

    def _from_file(self, name: str, fit: Callable[[str, Array], Array]) -> Array | None:
        if name in self.stated:
            try:
                return fit(name, self.stated.take(name))
            except InputError:
                self.stated.refuse(name, f"its shape {self.stated.peek(name).shape} does not fit")
        return None

    def _calibration(self, name: str) -> Array | None:
        if name in self.inputs:
            return self._averaged(name, self.stated.take(name, self.inputs.dense(name, real=True)))
        return self._from_file(name, self._averaged)

    def _averaged(self, name: str, given: Array) -> Array:
        arrangement, values = self.arrangement, _with_gaps_as_nan(given)
        frame_by_frame = (
            arrangement.shape,
            tuple(arrangement.shape[a] for a in sorted(arrangement.axes)),
        )
        is_stack = values.ndim == 3 == len(arrangement.axes) and values.shape not in frame_by_frame
        if values.ndim == 3 < len(arrangement.axes) and values.shape[1:] == self.framing.whole:
            is_stack = values.size != self.raw[0].size
            if not is_stack:  # one for each frame, in a single list
                return values.reshape(self.raw.shape[1:])[self.window[1:]]
        if is_stack:
            own = sorted(arrangement.axes)
            frames = own.index(arrangement.axes[0]) if len(own) == 3 else 0
            if values.shape[frames] > 1:
                self.inputs.notes.append(f"The median of the {name} frames was used.")
                values = np.median(values, axis=frames)
        return self._fitted(name, values)

    def _fitted(self, name: str, values: Array) -> Array:
        """A companion of the measurements, cropped and ready to broadcast over them."""
        arrangement = self.arrangement
        if values.shape == arrangement.shape:
            return arrangement.stacked(values)[self.window]
        own = sorted(arrangement.axes)
        if values.shape == tuple(arrangement.shape[axis] for axis in own):
            return values.transpose([own.index(axis) for axis in arrangement.axes])[self.window[1:]]
        values = np.squeeze(values)
        # Flattened values are taken only where there is one obvious way to fold them.
        is_plain = (
            list(arrangement.axes) == own
            and getattr(self.request.operator, "order", "") != "column-major"
        )
        for shape, window in ((self.raw.shape, self.window), (self.shape, ())):
            for first in range(len(shape) + 1):
                tail = shape[first:]
                is_flat = (
                    is_plain
                    and values.ndim == 1
                    and (first or not arrangement.batch_axis)
                    and values.size == math.prod(tail)
                )
                if is_flat or values.shape == tuple(side for side in tail if side != 1):
                    return values.reshape(tail)[window[first:]] if tail else values
        raise InputError(
            name,
            f"The shape {values.shape} fits neither the {self.field} {arrangement.shape} "
            "nor one frame of them.",
            "Send one value for each pixel, not a list of indices; transpose it if its "
            "sides are swapped.",
        )


def _with_gaps_as_nan(given: Array) -> Array:
    """A large stack stays mapped in its own type, unless it has gaps."""
    tests = [test for test, _, _ in _integer_marks(given)] if given.ndim else []
    is_large = given.ndim > 2 and given.size > _ENTRIES_AT_ONCE
    if is_large and not tests:
        return given
    values = given.astype(np.result_type(given, np.float32) if is_large else np.float64)
    for test in tests:
        values[test(given)] = np.nan
    return values


def _integer_marks(raw: Array) -> Iterator[tuple[Test, float, str]]:
    """The values with which detectors mark what they did not measure."""
    if raw.dtype.kind not in "iu":
        return
    top = np.iinfo(raw.dtype).max
    if raw.max() >= top - 1:
        sample = raw.flat[:: raw.size // 20_000 | 1].astype(float)
        if raw.dtype.itemsize <= 2 and is_clipped_at(top, sample):
            yield lambda values: values == top, np.inf, f"saturated at {top}"
        else:
            yield (
                lambda values: values >= top - (raw.dtype.itemsize > 2),
                np.nan,
                f"gaps or overflows stored as {top}",
            )
    if -2 <= raw.min() < 0:  # with lower values too, they are noise about a dark level
        yield lambda values: values < 0, np.nan, "gaps and bad pixels stored as -1 or -2"
