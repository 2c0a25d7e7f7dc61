"""One measurement from several files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from robustam.formats import mapped
from robustam.formats.base import Decoded, Reading, base_name, joined
from robustam.formats.measurement import frame_axes
from solvers.runtime.arrays import Array

_FOR_EACH_FRAME = ("translation", "positions", "leds")


def join_files(members: Iterable[Decoded], reading: Reading) -> Decoded:
    """Frames are stacked, and stacks follow one another. Each member has its `filename`."""
    parts = _all_of(members, reading)
    first = parts[0]
    series = replace(first, npy_path=None, notes=list(first.notes), extras={})
    if any(part.dataset != first.dataset for part in parts):
        series.dataset = None
    if reading.role == "positions" and all(part.values.ndim == 1 for part in parts):
        return _as_columns(parts, series, reading)
    is_table = reading.role == "positions" and all(p.values.shape[1:] == (2,) for p in parts)
    is_table |= reading.role == "positions" and bool(first.columns)
    dimensions = max(part.values.ndim for part in parts)
    dimensions += dimensions < 3 and not is_table
    stacks = [p.values[None] if p.values.ndim < dimensions else p.values for p in parts]
    for part, stack in zip(parts, stacks, strict=True):
        if stack.shape[1:] != stacks[0].shape[1:]:
            raise _other_shape(part, first, reading)
    series.values = joined(stacks, reading)
    series.axes = first.axes and frame_axes(dimensions)
    series.columns = first.columns if is_table else None
    for name in first.extras:
        series.extras[name] = _joined_extra(name, parts, reading)
    return series


def _all_of(members: Iterable[Decoded], reading: Reading) -> list[Decoded]:
    parts: list[Decoded] = []

    def arrays() -> Iterator[Array]:
        size = 0
        for member in members:
            parts.append(replace(member, values=None))
            _check_belongs(member, parts[0], reading)
            reading.allow(size := size + member.values.nbytes)
            yield member.values

    values = mapped.collected(arrays(), reading.scratch)
    return [replace(part, values=own) for part, own in zip(parts, values, strict=True)]


def _check_belongs(member: Decoded, first: Decoded, reading: Reading) -> None:
    if not isinstance(member.values, np.ndarray):
        raise reading.error(f"{member.filename} is sparse.", "Send a sparse matrix as one file.")
    if member.geometry != first.geometry or member.extras.keys() != first.extras.keys():
        cause = f"{member.filename} and {first.filename} state different geometries."
        raise reading.error(cause, "Send each scan as a job of its own.")
    is_table = reading.role == "positions" and member.values.ndim > 1
    if is_table and (member.columns, member.units) != (first.columns, first.units):
        cause = f"{member.filename} and {first.filename} have different columns or units."
        raise reading.error(cause, "Give them the same header.")


def _other_shape(part: Decoded, first: Decoded, reading: Reading) -> Exception:
    return reading.error(
        f"{part.filename} has the shape {part.values.shape}, but {first.filename} has "
        f"{first.values.shape}.",
        "Send frames of one shape.",
    )


def _as_columns(parts: list[Decoded], series: Decoded, reading: Reading) -> Decoded:
    """Coordinates that lie apart, named by their datasets or else their files."""
    for part in parts:
        if part.values.shape != parts[0].values.shape:
            raise _other_shape(part, parts[0], reading)
    names = [base_name(part.dataset or (part.columns or [""])[0]) for part in parts]
    if len(set(names)) < len(names):
        names = [PurePosixPath(base_name(part.filename or "")).stem for part in parts]
    series.values, series.columns = np.column_stack([part.values for part in parts]), names
    series.units = [(part.units or [""])[0] for part in parts]
    return series


def _joined_extra(name: str, parts: list[Decoded], reading: Reading) -> Array:
    arrays = [part.extras[name] for part in parts]
    if name in _FOR_EACH_FRAME or (name == "mask" and arrays[0].ndim > 2):
        return joined(arrays, reading)
    if name == "mask":
        return np.any(arrays, axis=0)
    if name == "probe" or all(np.array_equal(one, arrays[0], equal_nan=True) for one in arrays):
        return arrays[0]
    # Each file's frames keep their own dark frame or flat field.
    frames = [np.median(one.reshape(-1, *one.shape[-2:]), axis=0) for one in arrays]
    shapes = [(1,) * (3 - part.values.ndim) + part.values.shape for part in parts]
    return joined(map(np.broadcast_to, frames, shapes), reading)
