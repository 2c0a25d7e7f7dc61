"""PNG, BMP and JPEG."""

from functools import partial

import imagecodecs
import numpy as np
from PIL import Image

from robustam.formats.base import Decoded, Entry, Reading, Upload, stacked
from robustam.formats.colour import one_channel
from solvers.runtime.arrays import Array

_GREY_MODES = ("1", "L", "I", "I;16")


def png(file: Upload, reading: Reading) -> list[Entry]:
    """imagecodecs keeps 16-bit colour, which Pillow does not; Pillow composes animations."""
    head = file.head(26)
    width, height = int.from_bytes(head[16:20]), int.from_bytes(head[20:24])
    depth, channels = head[24], {0: 1, 4: 2}.get(head[25], 4)
    reading.allow(width * height * channels * (2 if depth == 16 else 1))
    if _is_animated(file):
        if (depth == 16 and channels > 1) or (1 < depth < 8 and channels == 1):
            cause = f"{file.name} is an animation with {depth} bits, which would not be kept."
            raise reading.error(cause, "Save it as a TIFF stack.")
        return _by_pillow(file, reading, "PNG")

    def load() -> Decoded:
        values = imagecodecs.png_decode(file.path.read_bytes())
        if depth < 8 and channels == 1:  # the decoder stretches these to 255
            values = values // (255 // (2**depth - 1))
        return one_channel(values, values.ndim == 3, file, reading)

    return [Entry("", (height, width), load, has_parts=True)]


def bmp(file: Upload, reading: Reading) -> list[Entry]:
    return _by_pillow(file, reading, "BMP")


def jpeg(file: Upload, reading: Reading) -> list[Entry]:
    note = "JPEG loses detail, and its values are seldom in proportion to the light."
    return _by_pillow(file, reading, "JPEG", note)


def _is_animated(file: Upload) -> bool:
    with file.path.open("rb") as stream:
        stream.seek(8)
        while len(chunk := stream.read(8)) == 8 and chunk[4:] not in (b"acTL", b"IDAT"):
            stream.seek(int.from_bytes(chunk[:4]) + 4, 1)
    return chunk[4:] == b"acTL"


def _by_pillow(file: Upload, reading: Reading, kind: str, *notes: str) -> list[Entry]:
    image = reading.cleanup.enter_context(Image.open(file.path, formats=[kind]))
    is_colour = image.mode not in _GREY_MODES
    # An animation can begin with a still for viewers that do not play it.
    first, end = bool(image.info.get("default_image")), getattr(image, "n_frames", 1)
    indices = range(first, end if kind == "PNG" else 1)
    frame = image.height, image.width
    reading.allow_array((len(indices), *frame), np.uint32 if is_colour else np.uint16)

    def values_of(index: int) -> Array:
        image.seek(index)
        values = np.asarray(image.convert("RGB") if is_colour else image)
        return values.astype(np.uint8) if values.dtype == bool else values

    def load() -> Decoded:
        names = [f"frame {index}" for index in indices]
        values = stacked([partial(values_of, index) for index in indices], names, reading)
        decoded = one_channel(values, is_colour, file, reading)
        decoded.notes += notes
        return decoded

    return [Entry("", frame if len(indices) == 1 else (len(indices), *frame), load, has_parts=True)]
