"""Electron microscopes' cameras: MRC, Merlin's MIB, and EMPAD's raw frames."""

import math
import re

import mrcfile
import numpy as np

from robustam.formats.base import Decoded, Entry, Reading, Upload, base_name
from robustam.formats.measurement import frame_axes

_MIB_TYPES = {b"U01": "u1", b"U08": "u1", b"U16": ">u2", b"U32": ">u4", b"U64": ">u8"}
_MERLIN_PIXEL, _EMPAD_PIXEL = 55e-6, 150e-6
#: The last two rows of a frame are not pixels.
_EMPAD_STORED, _EMPAD_ROWS = (130, 128), 128
_EMPAD_FRAME_BYTES = 4 * math.prod(_EMPAD_STORED)


def mrc(file: Upload, reading: Reading) -> list[Entry]:
    with mrcfile.mrcfile.MrcFile(file.path, header_only=True) as opened:
        shape = mrcfile.utils.data_shape_from_header(opened.header)
        reading.allow_array(shape, mrcfile.utils.data_dtype_from_header(opened.header))

    def load() -> Decoded:
        with mrcfile.mrcfile.MrcFile(file.path) as opened:
            return Decoded(opened.data)

    return [Entry("", shape, load)]


def mib(file: Upload, reading: Reading) -> list[Entry]:
    """Each frame follows a header of text. Rows stay in the order in which they are stored."""
    fields = file.head(128).split(b",")
    length, width, height = (int(fields[index]) for index in (2, 4, 5))
    if fields[6] not in _MIB_TYPES:
        cause = f"{file.name} holds the detector's raw stream ({fields[6].decode()})."
        raise reading.error(cause, "Record with raw mode off, or convert it in Merlin's software.")
    record = np.dtype([("header", f"S{length}"), ("frame", _MIB_TYPES[fields[6]], (height, width))])
    count, rest = divmod(file.path.stat().st_size, record.itemsize)
    if rest or not count:
        raise ValueError("it ends within a frame")
    reading.allow_array((count, height, width), record["frame"].base)
    settings = _side_text(file, ".hdr", reading)
    scan = [re.search(rf"Scan{axis}:\s*(\d+)", settings) for axis in "YX"]
    sides = tuple(int(side[1]) for side in scan if side)
    is_grid = len(sides) == 2 and math.prod(sides) == count > 1
    shape = (*(sides if is_grid else (count,) * (count > 1)), height, width)

    def load() -> Decoded:
        records = np.memmap(file.path, record, "r")
        if not np.char.startswith(records["header"], b"MQ1,").all():
            raise ValueError("a frame lacks its header")
        frames = np.array(records["frame"], record["frame"].base.newbyteorder("="))
        decoded = Decoded(frames.reshape(shape), axes=frame_axes(len(shape)))
        depth = re.search(rb"MQ1A,[^,]*,[^,]*,(6|12|24)\b", records["header"][0])
        decoded.state(pixel_size=[_MERLIN_PIXEL] * 2, saturation=depth and 2 ** int(depth[1]) - 1)
        return decoded

    return [Entry("", shape, load)]


def empad(file: Upload, reading: Reading) -> list[Entry]:
    scan = empad_scan(file, reading) or (0, 0)
    shape = (*scan, _EMPAD_ROWS, _EMPAD_STORED[1])
    reading.allow_array(shape, np.float32)

    def load() -> Decoded:
        stored = np.memmap(file.path, "<f4", "r", shape=(*scan, *_EMPAD_STORED))
        decoded = Decoded(np.array(stored[..., :_EMPAD_ROWS, :]), axes=frame_axes(4))
        decoded.state(pixel_size=[_EMPAD_PIXEL] * 2)
        decoded.notes.append(f"It was read as an EMPAD scan of {scan[0]} x {scan[1]} frames.")
        return decoded

    return [Entry("", shape, load)]


def empad_scan(file: Upload, reading: Reading) -> tuple[int, int] | None:
    """The file has no header. Its size must fit the scan that its name or its XML file gives."""
    count, rest = divmod(file.path.stat().st_size, _EMPAD_FRAME_BYTES)
    if rest:
        return None
    settings = _side_text(file, ".xml", reading)
    across, down = (re.findall(rf"<(?:pix|scan_resolution)_{a}>(\d+)<", settings) for a in "xy")
    scans = [*zip(across, down, strict=False), *re.findall(r"_x(\d+)_y(\d+)", file.name)]
    return next(((int(y), int(x)) for x, y in scans if int(x) * int(y) == count), None)


def _side_text(file: Upload, suffix: str, reading: Reading) -> str:
    """Of the upload's file with that suffix: the one of the same name, or the only one."""
    sides = [side for side in reading.siblings if side.name.lower().endswith(suffix)]
    stem = base_name(file.name).rpartition(".")[0]
    sides = [side for side in sides if base_name(side.name) == stem + suffix] or sides
    return sides[0].head(1 << 20).decode("latin-1") if len(sides) == 1 else ""
