"""Gatan's DM3 and DM4: a tree of tags, in which each image has its values and calibrations.

Read directly: the libraries that read both versions are under the GPL.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from robustam.formats.base import Decoded, Entry, Reading, Upload
from robustam.formats.measurement import add_axes
from robustam.schema.units import electron_wavelength

_GROUP, _VALUE = 20, 21
_STRUCT, _STRING, _ARRAY = 15, 18, 20
_TAG_TYPES = dict(enumerate(("i2", "i4", "u2", "u4", "f4", "f8", "u1", "i1", "i1", "i8", "u8"), 2))
_IMAGE_TYPES = {1: "i2", 2: "f4", 3: "c8", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4"} | {
    12: "f8",
    13: "c16",
    14: "u1",
}
_DEEPEST, _LONGEST_TYPE, _LONGEST_TEXT = 64, 10_000, 200

Tags = dict[str, Any]


@dataclass(frozen=True)
class _Span:
    """An array's bytes, not yet read."""

    start: int
    size: int


class _Parser:
    def __init__(self, stream: IO[bytes], size: int) -> None:
        self.stream, self.size = stream, size
        self.width = 8 if self._number(4) == 4 else 4
        self._number(self.width)
        self.order = "<" if self._number(4) else ">"

    def group(self, depth: int = 0) -> Tags:
        """Tags without a name go by their number."""
        self._bytes(2)
        tags = {}
        for index in range(self._number(self.width)):
            kind, name = self._number(1), self._bytes(self._number(2)).decode("latin-1")
            self._bytes(8 if self.width == 8 else 0)
            if kind not in (_GROUP, _VALUE) or depth > _DEEPEST:
                raise ValueError("its tags are out of order")
            tags[name or str(index)] = self.group(depth + 1) if kind == _GROUP else self._value()
        return tags

    def text(self, span: Any) -> str:
        if not isinstance(span, _Span):
            return ""
        self.stream.seek(span.start)
        data = self._bytes(min(span.size, _LONGEST_TEXT))
        return data.decode("utf-16-le" if self.order == "<" else "utf-16-be", errors="replace")

    def _value(self) -> Any:
        if self._bytes(4) != b"%%%%" or (count := self._number(self.width)) > _LONGEST_TYPE:
            raise ValueError("its tags are out of order")
        kind = [self._number(self.width) for _ in range(count)]
        if kind[0] in _TAG_TYPES:
            dtype = np.dtype(self.order + _TAG_TYPES[kind[0]])
            return np.frombuffer(self._bytes(dtype.itemsize), dtype).item()
        span = _Span(self.stream.tell(), _size_of(kind))
        if self.stream.seek(span.size, 1) > self.size:
            raise ValueError("it ends before its data do")
        return span

    def _bytes(self, count: int) -> bytes:
        if len(data := self.stream.read(count)) < count:
            raise ValueError("it ends before its tags do")
        return data

    def _number(self, width: int) -> int:
        return int.from_bytes(self._bytes(width))


def _size_of(kind: list[int]) -> int:
    if kind[0] == _ARRAY:
        return _size_of(kind[1:-1]) * kind[-1]
    if kind[0] == _STRUCT:
        return sum(_size_of([field]) for field in kind[4::2])
    return kind[1] if kind[0] == _STRING else np.dtype(_TAG_TYPES[kind[0]]).itemsize


def entries(file: Upload, reading: Reading) -> list[Entry]:
    parser = _Parser(reading.cleanup.enter_context(file.path.open("rb")), file.path.stat().st_size)
    root = parser.group()
    thumbnails = {str(tags.get("ImageIndex")) for tags in root.get("Thumbnails", {}).values()}

    def load(image: Tags, shape: tuple[int, ...]) -> Decoded:
        data = image["ImageData"]
        dtype = np.dtype(parser.order + _IMAGE_TYPES[data["DataType"]])
        reading.allow_array(shape, dtype)
        if math.prod(shape) * dtype.itemsize != data["Data"].size:
            raise ValueError(f"its data do not fit the shape {shape}")
        values = np.fromfile(file.path, dtype, math.prod(shape), offset=data["Data"].start)
        decoded = Decoded(values.reshape(shape))
        axes = list(data.get("Calibrations", {}).get("Dimension", {}).values())[::-1]
        if len(axes) == len(shape) == 4:
            add_axes(
                decoded, [(axis.get("Scale"), parser.text(axis.get("Units"))) for axis in axes]
            )
        volts = image.get("ImageTags", {}).get("Microscope Info", {}).get("Voltage")
        if isinstance(volts, int | float) and 0 < volts < 1e8:
            decoded.state(wavelength=electron_wavelength(volts))
        return decoded

    found = []
    for index, image in root["ImageList"].items():
        if index not in thumbnails and image["ImageData"]["DataType"] in _IMAGE_TYPES:
            shape = tuple(image["ImageData"]["Dimensions"].values())[::-1]
            found.append(Entry(f"image_{index}", shape, partial(load, image, shape)))
    return found
