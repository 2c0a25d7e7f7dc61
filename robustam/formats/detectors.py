"""CBF, EDF and SPE. fabio decodes them; the checks here stop it from guessing at a damaged file."""

import re
import struct
from functools import partial
from xml.etree import ElementTree

import numpy as np
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage

from robustam.formats.base import Decoded, Entry, Reading, Upload, logged_errors, stacked
from solvers.runtime.arrays import Array

_SPE_HEADER = 4100
_SPE_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}


def cbf(file: Upload, reading: Reading) -> list[Entry]:
    header, marker, _ = file.head(1 << 20).partition(b"\x0c\x1a\x04\xd5")

    def number(name: str) -> int:
        if not (match := re.search(rb"X-Binary-%b:\s*(\d+)" % name.encode(), header)):
            raise ValueError(f"its header lacks X-Binary-{name}")
        return int(match[1])

    shape = (number("Size-Second-Dimension"), number("Size-Fastest-Dimension"))
    reading.allow_array(shape, np.int64)
    if not marker or len(header) + 4 + number("Size") > file.path.stat().st_size:
        raise ValueError("it ends before its data do")
    if CbfImage.BINARAY_SECTION not in header:  # fabio would search for it for ever
        raise ValueError("the start of its binary section is missing")
    if number("Size") < shape[0] * shape[1]:
        raise ValueError(f"its data are too few for the shape {shape}")

    def load() -> Decoded:
        with logged_errors("fabio") as complaints, CbfImage() as image:
            values = image.read(str(file.path)).data
        if complaints:  # such as a wrong checksum
            raise ValueError(complaints[0])
        return Decoded(values)

    return [Entry("", shape, load)]


def edf(file: Upload, reading: Reading) -> list[Entry]:
    complaints = reading.cleanup.enter_context(logged_errors("fabio"))
    image = reading.cleanup.enter_context(EdfImage())
    image.read(str(file.path))
    frames = image._frames  # the public iterator loads data, before any check
    if image.incomplete_file or not frames:
        raise ValueError("it ends before its data do")
    for frame in frames:
        if frame.bfname is not None:
            cause = f"{file.name} keeps its values in another file, which is never opened."
            raise reading.error(cause, "Send that file as raw binary, with its dtype and shape.")
        reading.allow_array((len(frames), *frame.shape), frame.dtype)
        if not frame._data_compression and frame.blobsize < frame.size:
            raise ValueError(f"its data are too few for the shape {frame.shape}")

    def values_of(index: int) -> Array:
        values = frames[index].data
        if complaints:
            raise ValueError(complaints[0])
        return np.asarray(values)

    def load() -> Decoded:
        loaders = [partial(values_of, index) for index in range(len(frames))]
        return Decoded(stacked(loaders, [f"frame {i}" for i in range(len(frames))], reading))

    return [
        Entry("", frames[0].shape if len(frames) == 1 else (len(frames), *frames[0].shape), load)
    ]


def spe(file: Upload, reading: Reading) -> list[Entry]:
    """Read directly: fabio gives only the first frame, and ignores per-frame metadata."""
    header, size = file.head(_SPE_HEADER), file.path.stat().st_size
    width, kind, height, footer, count = (
        struct.unpack_from(layout, header, offset)[0]
        for layout, offset in (("<H", 42), ("<h", 108), ("<H", 656), ("<Q", 678), ("<i", 1446))
    )
    dtype = np.dtype(_SPE_TYPES[kind])
    stride = frame_bytes = width * height * dtype.itemsize
    if struct.unpack_from("<f", header, 1992)[0] >= 3:
        with file.path.open("rb") as stream:
            stream.seek(footer)
            block = ElementTree.fromstring(stream.read(1 << 24)).find("{*}DataFormat/{*}DataBlock")
        if block is None or len(block.findall("{*}DataBlock")) != 1:
            raise reading.error(f"{file.name} does not hold one region.", "Export one region.")
        stride = int(block.get("stride", stride))
    shape = (count, height, width)
    reading.allow_array(shape, dtype)
    if min(shape) < 1 or stride < frame_bytes or _SPE_HEADER + count * stride > size:
        raise ValueError(f"its data are too few for the shape {shape}")

    def load() -> Decoded:
        rows = np.fromfile(file.path, np.uint8, count * stride, offset=_SPE_HEADER).reshape(
            count, -1
        )
        values = np.ascontiguousarray(rows[:, :frame_bytes]).view(dtype).reshape(shape)
        return Decoded(values[0] if count == 1 else values)

    return [Entry("", shape[1:] if count == 1 else shape, load)]
