"""What the lines above a table say: the units of its columns."""

import re

from robustam.schema.units import LENGTH, symbol

_BRACKETED = re.compile(r"[(\[]\s*([^()\[\]]{1,20}?)\s*[)\]]")
#: A mu from a DOS code page, read twice as UTF-8, or lost.
_GARBLED_MICRO = re.compile(r"(?<![^\W_])(\u00e6|\u00c2\u00b5|\u00ce\u00bc|[?\ufffd]{1,2})m\b")


def unit_in(name: str, below: str = "") -> str:
    """A length's unit, as in "x (mm)", "x [mm]", "x_mm" or "x/mm", or in the line below."""
    name, below = (_GARBLED_MICRO.sub("um", text) for text in (name, below))
    suffix = re.split(r"[_/\s]", name.strip())[1:][-1:]
    # A bare "a" at the end of a name is a letter far more often than an angstrom.
    suffix = [word for word in suffix if word not in ("a", "A")]
    words = [*_BRACKETED.findall(name), *suffix, below.strip("()[] ")]
    return next((symbol(word) for word in words if is_unit(word)), "")


def is_unit(word: str) -> bool:
    return len(word) <= 20 and bool(LENGTH.size_of(word) or symbol(word) == "pixel")


def with_units_joined(cells: list[str]) -> list[str]:
    """Between spaces, "x (mm)" falls into two cells."""
    joined: list[str] = []
    for cell in cells:
        if (
            joined
            and (unit := _BRACKETED.fullmatch(cell))
            and is_unit(unit[1])
            and joined[-1][-1:] not in ")]"
        ):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
