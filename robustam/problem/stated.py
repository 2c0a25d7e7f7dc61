"""What the file of the measurements says beside its values, and which of that was used."""

from collections.abc import Collection
from typing import Any

import numpy as np

from robustam.formats.base import Decoded
from robustam.schema.units import length_text

_LENGTHS = (
    "wavelength",
    "distance",
    "pixel_size",
    "object_pixel_size",
    "focus_distance",
    "scan_step",
    "led_distance",
    "led_offset",
    "defocus",
    "probe_diameter",
)
_WORDS = {
    "led_offset": "LED offset",
    "translation": "positions",
    "dark": "dark frame",
    "flat": "flat field",
    "leds": "LEDs",
}


class Stated:
    """The names are those of `Decoded.geometry` and `Decoded.extras`.

    The file of the positions fills the gaps in the geometry: some programs keep it there.
    """

    def __init__(
        self, measured: Decoded, positions: Decoded | None = None, ignored: Collection[str] = ()
    ) -> None:
        self._values = (positions and positions.geometry) or {}
        self._values = self._values | (measured.geometry or {}) | measured.extras
        self._used: set[str] = set()
        self._refused = dict.fromkeys(self._values.keys() & ignored, "as requested")

    def __contains__(self, name: str) -> bool:
        return name in self._values and name not in self._refused

    def peek(self, name: str) -> Any:
        return self._values[name] if name in self else None

    def take(self, name: str, requested: Any = None) -> Any:
        """The request's value, or else the file's, which then counts as used."""
        if name not in self:
            return requested
        if requested is not None:
            self.refuse(name, "the request gives its own")
            return requested
        self._used.add(name)
        return self._values[name]

    def refuse(self, name: str, reason: str) -> None:
        if name in self:
            self._used.discard(name)
            self._refused[name] = reason

    def why_not(self, name: str) -> str:
        """A sentence for an error about a missing value, if the file has one all the same."""
        return f" The file's {self._text(name)} was not used." if name in self._refused else ""

    def notes(self) -> list[str]:
        used = [self._text(name) for name in self._values if name in self._used]
        unused = [self._text(name) for name in self._values if name not in self._used]
        lists = (("Used from the file", used), ("In the file, but not used", unused))
        return [f"{heading}: {', '.join(texts)}." for heading, texts in lists if texts]

    def _text(self, name: str) -> str:
        value, words = self._values[name], [_WORDS.get(name, name.replace("_", " "))]
        if isinstance(value, str):
            words.append(value)
        elif name == "distances":
            words.append(f"from {length_text(min(value))} to {length_text(max(value))}")
        elif not isinstance(value, np.ndarray) and np.ndim(value) < 2:
            show = length_text if name in _LENGTHS else "{:.6g}".format
            words.append(" x ".join(dict.fromkeys(map(show, np.ravel(value)))))
        if name in self._refused:
            words.append(f"({self._refused[name]})")
        return " ".join(words)
