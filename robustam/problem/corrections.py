"""From what a detector wrote to amplitudes: NaN where not measured, +infinity where saturated."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from robustam.errors import InputError
from robustam.problem.arrangement import Arrangement
from robustam.problem.framing import Framing
from robustam.problem.inputs import Inputs
from robustam.problem.stated import Stated
from robustam.schema.request import RecoverRequest
from solvers.fitting.screening import is_clipped_at
from solvers.runtime.arrays import Array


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
        raw, is_binned = self.raw[self.window], self.framing.is_binned
        dark, gain, masks = self._calibration("dark"), self._calibration("flat"), self._masks()
        is_squared = self.field == "intensities" or is_binned
        values = raw.astype(np.float64, copy=is_squared or dark is not None or gain is not None)
        marks = self._marks(raw, masks)
        with np.errstate(all="ignore"):
            if dark is not None:
                values -= dark
            if gain is not None:
                usable = np.broadcast_to(np.isfinite(gain) & (gain > 0), raw.shape)
                trusted = functools.reduce(np.logical_and, (~bad for _, bad in masks), usable)
                if not trusted.any():
                    raise InputError("flat", "It has no positive value.", "Send each pixel's gain.")
                values *= np.broadcast_to(gain, raw.shape).mean(where=trusted)
                values /= np.where(gain > 0, gain, np.nan)
            if is_binned and self.field == "amplitudes":
                values *= np.abs(values)
            for entries, mark in marks:
                if np.may_share_memory(values, raw):
                    values = values.copy()
                np.copyto(values, mark, where=entries)
            if is_binned:  # a block with a marked pixel inherits the mark
                values = self.framing.summed(values)
            if is_squared:
                np.sqrt(np.maximum(values, 0, out=values), out=values)
        return self.final_arrangement().restored(values)

    def _marks(self, raw: Array, masks: list[tuple[str, Array]]) -> list[tuple[Array, float]]:
        """Later marks override earlier ones."""
        marks = []

        def mark(entries: Array, value: float, what: str) -> None:
            if count := np.count_nonzero(np.broadcast_to(entries, raw.shape)):
                marks.append((entries, value))
                self.inputs.notes.append(f"{count} of {raw.size} values were left out: {what}.")

        if (saturation := self.stated.take("saturation", self.request.saturation)) is not None:
            mark(raw >= np.float64(saturation), np.inf, "saturated")
        if raw.dtype.kind == "f" and not np.isfinite(raw).all():
            mark(np.isnan(raw), np.nan, "not measured (NaN)")
            mark(np.isinf(raw), np.nan, "infinite")
        for entries, value, what in _integer_marks(raw):
            mark(entries, value, what)
        for name, bad in masks:
            mark(bad, np.nan, f"marked by {name}")
            if bad.mean() > 0.5:
                other = "bad_pixels" if name == "good_pixels" else "good_pixels"
                self.inputs.notes.append(
                    f"Most pixels ({bad.mean():.0%}) are masked by {name}. If the mask means the "
                    f"opposite, send it as {other}."
                )
        return marks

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
        arrangement = self.arrangement
        values = given.astype(np.float64)
        for entries, _, _ in _integer_marks(given) if given.ndim else ():
            values[entries] = np.nan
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


def _integer_marks(raw: Array) -> Iterator[tuple[Array, float, str]]:
    """The values with which detectors mark what they did not measure."""
    if raw.dtype.kind not in "iu":
        return
    top = np.iinfo(raw.dtype).max
    if raw.max() >= top - 1:
        sample = raw.flat[:: raw.size // 20_000 | 1].astype(float)
        if raw.dtype.itemsize <= 2 and is_clipped_at(top, sample):
            yield raw == top, np.inf, f"saturated at {top}"
        else:
            yield (
                raw >= top - (raw.dtype.itemsize > 2),
                np.nan,
                f"gaps or overflows stored as {top}",
            )
    if -2 <= raw.min() < 0:  # with lower values too, they are noise about a dark level
        yield raw < 0, np.nan, "gaps and bad pixels stored as -1 or -2"
