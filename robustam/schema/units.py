"""Units as people and files write them, and the wavelengths of photons and electrons."""

import math
import re
import unicodedata
from dataclasses import dataclass

_PLANCK_TIMES_LIGHT_SPEED = 1.2398419843320026e-6  # eV m
_ELECTRON_REST_ENERGY = 510_998.95  # eV
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p", "kilo": "k"}
_WORDS = {
    "met(re|er)s?": "m",
    "^microns?": "um",
    "angstroe?ms?|ang": "A",
    "electron[ _-]?volts?": "eV",
    "volts?": "V",
    "joules?": "J",
    "radians?": "rad",
    "degrees?": "deg",
    "pixels?|pix|px": "pixel",
}


def symbol(unit: str) -> str:
    """One spelling for each unit: um for micrometres, microns and both of Unicode's mus."""
    unit = unicodedata.normalize("NFKD", unit.strip(" \0")).replace("\u03bc", "u")
    unit = re.sub("[\u0300-\u036f]", "", unit).replace("\u2212", "-").replace("\u00b0", "deg")
    for word, short in (_WORDS | _PREFIXES).items():
        unit = re.sub(f"(?i)({word})$" if word in _WORDS else f"(?i)^{word}[ _-]?", short, unit)
    return unit


@dataclass(frozen=True)
class Dimension:
    name: str
    #: The size of each unit in the first, which is that of a bare number.
    units: dict[str, float]

    @property
    def base(self) -> str:
        return next(iter(self.units))

    def size_of(self, unit: str) -> float | None:
        """Case counts only where it tells two units apart."""
        unit = symbol(unit)
        alike = [size for name, size in self.units.items() if name.lower() == unit.lower()]
        return self.units.get(unit) or (alike[0] if len(alike) == 1 else None)

    def parse(self, text: str) -> float:
        match = _NUMBER_AND_UNIT.fullmatch(text[:100])
        size = match and len(text) <= 100 and self.size_of(match[2] or self.base)
        if not (match and size):
            raise ValueError(
                f'"{text[:40]}" is no {self.name}: give a number with one of the units '
                f"{', '.join(self.units)}"
            )
        return float(f"{float(match[1]) * size:.15g}")  # so that "3.65 mm" is exactly 3.65e-3


LENGTH = Dimension(
    "length", {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "A": 1e-10, "pm": 1e-12}
)
ENERGY = Dimension(
    "energy", {"eV": 1, "meV": 1e-3, "keV": 1e3, "MeV": 1e6, "J": 1 / 1.602176634e-19}
)
VOLTAGE = Dimension("voltage", {"V": 1, "kV": 1e3, "MV": 1e6, "eV": 1, "keV": 1e3})
ANGLE = Dimension("angle", {"rad": 1, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180})
FREQUENCY = Dimension(
    "spatial frequency",
    {
        form.format(unit): 1 / size
        for unit, size in LENGTH.units.items()
        for form in ("1/{}", "{}^-1", "{}-1")
    },
)


def photon_wavelength(electronvolts: float) -> float:
    return _PLANCK_TIMES_LIGHT_SPEED / electronvolts


def electron_wavelength(volts: float) -> float:
    """With the relativistic correction."""
    return _PLANCK_TIMES_LIGHT_SPEED / math.sqrt(volts * (volts + 2 * _ELECTRON_REST_ENERGY))


def length_unit(metres: float) -> str:
    return next((u for u in ("m", "mm", "um") if abs(metres) >= LENGTH.units[u]), "nm")


def length_text(metres: float) -> str:
    unit = length_unit(metres)
    return f"{metres / LENGTH.units[unit]:.6g} {unit}"
