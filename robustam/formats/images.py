"""TIFF and PNG."""

from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from robustam.formats.base import Decoded, Entry, Reading, Upload, logged_errors, stacked
from solvers.runtime.arrays import Array


def tiff(file: Upload, reading: Reading) -> list[Entry]:
    # These dialects can name other files.
    closed = {"is_ome": False, "is_ndtiff": False, "is_mmstack": False, "is_scanimage": False}
    image = reading.cleanup.enter_context(tifffile.TiffFile(file.path, **closed))  # type: ignore[arg-type]
    complaints = reading.cleanup.enter_context(logged_errors("tifffile"))
    series = list(image.series)

    def values_of(member: Any) -> Array:
        reading.allow_array(member.shape, member.dtype)
        values = member.asarray(maxworkers=1)
        if complaints:  # it would go on with fewer pages, or with zeros
            raise ValueError(complaints[0])
        # Planar "colour" is how tifffile itself writes a stack of three or four frames.
        is_colour = member.axes.endswith("S") and member.kind != "shaped"
        return _grey(values, file, reading) if is_colour else values

    def load(members: list[Any]) -> Decoded:
        names = [f"page {index}" for index in range(len(members))]
        return Decoded(stacked([partial(values_of, m) for m in members], names, reading))

    if len({(member.shape, member.dtype) for member in series}) == 1:  # written frame by frame
        shape = series[0].shape if len(series) == 1 else (len(series), *series[0].shape)
        return [Entry("", shape, partial(load, series))]
    return [
        Entry(f"series_{i}", member.shape, partial(load, [member]))
        for i, member in enumerate(series)
    ]


def png(file: Upload, reading: Reading) -> list[Entry]:
    head = file.head(26)
    width, height = int.from_bytes(head[16:20]), int.from_bytes(head[20:24])
    depth, channels = head[24], {0: 1, 4: 2}.get(head[25], 4)
    reading.allow(width * height * channels * (2 if depth == 16 else 1))

    def load() -> Decoded:
        values = imagecodecs.png_decode(file.path.read_bytes())
        if depth < 8 and channels == 1:  # the decoder stretches these to 255
            values = values // (255 // (2**depth - 1))
        return Decoded(_grey(values, file, reading) if values.ndim == 3 else values)

    return [Entry("", (height, width), load)]


def _grey(values: Array, file: Upload, reading: Reading) -> Array:
    colours = values[..., : 3 if values.shape[-1] >= 3 else 1]
    if (colours != colours[..., :1]).any():
        raise reading.error(
            f"{file.name} is a colour image, whose channels differ.",
            "Save the channel that was measured as a greyscale image.",
        )
    return np.ascontiguousarray(values[..., 0])
