"""TIFF, with ImageJ's calibration of values."""

import json
from functools import partial
from typing import Any

import numpy as np
import tifffile

from robustam.formats import mapped
from robustam.formats.base import Decoded, Entry, Reading, Upload, joined, logged_errors, stacked
from robustam.formats.colour import one_channel
from solvers.runtime.arrays import Array

_STRAIGHT_LINE, _SIGNED_OFFSET = 0, -32768


def entries(file: Upload, reading: Reading) -> list[Entry]:
    # These dialects can name other files.
    closed = {"is_ome": False, "is_ndtiff": False, "is_mmstack": False, "is_scanimage": False}
    image = reading.cleanup.enter_context(tifffile.TiffFile(file.path, **closed))  # type: ignore[arg-type]
    complaints = reading.cleanup.enter_context(logged_errors("tifffile"))
    series = _series(image)

    def values_of(member: Any) -> Array:
        reading.allow_array(member.shape, member.dtype)
        is_large = mapped.is_large(member.shape, member.dtype)
        room = mapped.zeros(member.shape, member.dtype, reading.scratch) if is_large else None
        values = member.asarray(maxworkers=1, out=room)
        if complaints:  # it would go on with fewer pages, or with zeros
            raise ValueError(complaints[0])
        return values

    def load(members: list[Any], name: str = "") -> Decoded:
        notes = []
        if len({member.shape for member in members}) == 1:
            names = [f"page {index}" for index in range(len(members))]
            values = stacked([partial(values_of, member) for member in members], names, reading)
        else:
            values = joined((values_of(m).reshape(-1, *_frame(m)[0]) for m in members), reading)
            notes.append(f"The file's {len(members)} series were joined into {len(values)} frames.")
        decoded = one_channel(values, _is_colour(members[0]), file, reading, name)
        decoded.notes += notes
        return _calibrated(decoded, image.imagej_metadata or {}, reading)

    if len({(member.shape, member.dtype) for member in series}) == 1:  # written frame by frame
        shape = series[0].shape if len(series) == 1 else (len(series), *series[0].shape)
        return [Entry("", shape, partial(load, series), has_parts=True)]
    found = [
        Entry(name, member.shape, partial(load, [member], name), has_parts=True)
        for name, member in ((f"series_{index}", member) for index, member in enumerate(series))
    ]
    if len(frames := set(map(_frame, series))) == 1:
        frame = frames.pop()[0]
        count = sum(member.size for member in series) // int(np.prod(frame))
        found.append(Entry("", (count, *frame), partial(load, series), True, has_parts=True))
    return found


def _series(image: Any) -> list[Any]:
    """tifffile compares every two series, which is slow where each frame was written as one."""
    pages = []
    for page in image.pages:
        text = page.shaped_description or ""
        is_whole = text.startswith("{") and json.loads(text).get("shape") == list(page.shape)
        if not is_whole or page.is_reduced or page.subifds:
            return list(image.series)
        pages.append(page)
    return [
        tifffile.TiffPageSeries([p], p.shape, p.dtype, p.axes, kind="shaped", squeeze=False)
        for p in pages
    ]


def _is_colour(member: Any) -> bool:
    """Samples that are planar, or not marked as colour, are how tifffile writes some stacks."""
    is_marked = member.keyframe.photometric != tifffile.PHOTOMETRIC.MINISBLACK
    return member.axes.endswith("S") and (member.kind != "shaped" or is_marked)


def _frame(member: Any) -> tuple[tuple[int, ...], Any]:
    return member.shape[-2 - _is_colour(member) :], member.dtype


def _calibrated(decoded: Decoded, imagej: dict[str, Any], reading: Reading) -> Decoded:
    """ImageJ stores signed 16 bits as unsigned, with a straight line that leads back."""
    if "cf" not in imagej or decoded.values.dtype.kind != "u":
        return decoded
    offset, slope, values = imagej.get("c0", 0), imagej.get("c1", 1), decoded.values
    if imagej["cf"] != _STRAIGHT_LINE:
        decoded.notes.append("ImageJ's calibration curve was not applied.")
    elif (offset, slope, values.dtype) == (_SIGNED_OFFSET, 1, np.uint16):
        decoded.values = (values ^ np.uint16(0x8000)).view(np.int16)
    elif (offset, slope) != (0, 1):
        reading.allow_array(values.shape, float)
        decoded.values = float(offset) + float(slope) * values
        decoded.notes.append(f"ImageJ's calibration, {offset} + {slope} x, was applied.")
    return decoded
