"""The MATLAB files of Guoan Zheng's Fourier ptychography code: amplitudes, one frame to an LED."""

import math

import numpy as np

from robustam.formats.base import Decoded, Entry

_NUMBERS = ("wlength", "z", "xint", "yint", "theta")
_MILLIMETRE = 1e-3


def frames_of(entries: list[Entry]) -> Entry | None:
    named = {entry.name: entry for entry in entries}
    frames = named.get("imlow_HDR")
    return frames if frames and len(frames.shape) == 3 and "wlength" in named else None


def describe(frames: Decoded, entries: list[Entry]) -> None:
    numbers = _numbers(entries)
    wavelength = numbers.get("wlength", 0)
    offset = [numbers.get(name, 0) * _MILLIMETRE for name in ("yint", "xint")]
    frames.layout = "led-stack"
    frames.state(
        quantity="amplitudes",
        wavelength=wavelength if 0 < wavelength < 1 else None,
        defocus=numbers.get("z"),
        led_offset=offset if any(offset) else None,
    )
    if numbers.get("theta"):
        frames.notes.append("Its theta, the turn of the LED array, was not read.")
    for entry in entries:
        if entry.name == "aberration" and entry.shape == frames.values.shape[:2]:
            pupil = entry.load().values
            frames.hold(pupil=pupil if isinstance(pupil, np.ndarray) and pupil.any() else None)


def _numbers(entries: list[Entry]) -> dict[str, float]:
    single = (entry for entry in entries if entry.name in _NUMBERS and math.prod(entry.shape) == 1)
    loaded = {entry.name: entry.load().values for entry in single}
    return {
        name: float(value.item())
        for name, value in loaded.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and np.isfinite(value).all()
    }
