"""One measured channel from a colour image."""

import numpy as np

from robustam.formats.base import Decoded, Reading, Upload
from solvers.runtime.arrays import Array

_CHANNELS = ("red", "green", "blue")
_ALL = "channels"


def one_channel(
    values: Array, is_colour: bool, file: Upload, reading: Reading, series: str = ""
) -> Decoded:
    """The one that is asked for, or the only one that there is. Colour is the last axis."""
    wanted = (reading.options.dataset or "").strip("/").removeprefix(series).strip("/").lower()
    if wanted and not (is_colour and wanted in (*_CHANNELS, _ALL)):
        cause = f'{file.name} has no array or channel named "{reading.options.dataset}".'
        raise reading.error(
            cause, f"Name {', '.join(_CHANNELS)}." if is_colour else "Leave it out."
        )
    if not is_colour or wanted == _ALL:
        return Decoded(values)
    colours = values[..., : 3 if values.shape[-1] >= 3 else 1]  # without alpha
    if (colours == colours[..., :1]).all():
        return Decoded(np.ascontiguousarray(colours[..., 0]))
    lit = [name for index, name in enumerate(_CHANNELS) if colours[..., index].any()]
    if not wanted and len(lit) > 1:
        error = reading.error(
            f"{file.name} is a colour image, whose channels differ.",
            'Name the one that was measured with "dataset" or PATH:NAME: red, green or blue. '
            f'"{_ALL}" keeps them all, as the last axis.',
        )
        error.choices = _CHANNELS
        raise error
    name = wanted or lit[0]
    notes = [] if wanted else [f"Only the {name} channel holds anything, and was taken."]
    return Decoded(np.ascontiguousarray(colours[..., _CHANNELS.index(name)]), notes=notes)
