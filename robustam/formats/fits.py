"""The images of a FITS file, with BZERO and BSCALE applied and their rows as stored."""

from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from robustam.formats.base import Decoded, Entry, Reading, Upload

_MOST_UNITS = 10_000


def entries(file: Upload, reading: Reading) -> list[Entry]:
    stream = reading.cleanup.enter_context(file.path.open("rb"))
    units = reading.cleanup.enter_context(fits.open(stream, memmap=False))
    size, end = file.path.stat().st_size, 0
    found: list[Entry] = []

    def load(unit: Any) -> Decoded:
        reading.allow_array(unit.shape, f"u{abs(unit.header['BITPIX']) // 8}")
        return Decoded(np.asarray(unit.data))

    for index, unit in enumerate(units):
        place = unit.fileinfo()
        if index > _MOST_UNITS or place["datLoc"] + place["datSpan"] <= end:
            raise ValueError("its headers do not follow one another")
        end = place["datLoc"] + place["datSpan"]
        if unit.is_image and unit.shape:
            name = unit.name if unit.name and index else ""
            is_taken = any(entry.name == name for entry in found)
            name = f"hdu_{index}" if is_taken or not name else name
            found.append(Entry(name, unit.shape, partial(load, unit)))
    if size > end or size <= end - 2880:  # some cameras leave the last block unpadded
        raise ValueError(f"it has {size} bytes, but its headers declare {end}")
    if len(found) == 1 and not reading.options.dataset:
        found[0].name = ""
    return found
