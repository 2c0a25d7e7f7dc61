"""A focus series in a file of named arrays: frames, with their distances beside them."""

import math

import numpy as np

from robustam.formats.base import Decoded, Entry

_LENGTHS = ("wavelength", "pixel_size")


def frames_of(entries: list[Entry]) -> Entry | None:
    """The only stack with a frame for each of the file's `distances`."""
    shapes = {entry.name: entry.shape for entry in entries}
    count = max(shapes.get("distances") or (0,))
    if count < 2 or count != math.prod(shapes["distances"]):
        return None
    stacks = [
        entry
        for entry in entries
        if len(entry.shape) == 3
        and count in entry.shape[::2]
        and entry.name not in ("flat", "dark")
    ]
    return stacks[0] if len(stacks) == 1 else None


def describe(frames: Decoded, entries: list[Entry]) -> None:
    """Adds what the file's other arrays say. Lengths are in metres."""
    wanted = ("distances", "flat", "dark", *_LENGTHS)
    loaded = {entry.name: entry.load().values for entry in entries if entry.name in wanted}
    real = {
        name: values
        for name, values in loaded.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "iuf"
    }
    if "distances" not in real or not np.isfinite(real["distances"]).all():
        frames.notes.append("Its distances were not used: they are not all finite and real.")
        return
    frames.layout = "focus-series"
    frames.hold(flat=real.get("flat"), dark=real.get("dark"))
    frames.state(distances=real["distances"].astype(float).ravel().tolist())
    for name, most in zip(_LENGTHS, (1, 2), strict=True):
        values = real.get(name, np.empty(0)).astype(float).ravel()
        if 0 < values.size <= most and ((values > 0) & (values < np.inf)).all():
            frames.state(
                **{name: np.broadcast_to(values, 2).tolist() if most > 1 else values.item()}
            )
