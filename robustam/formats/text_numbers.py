"""Numbers as people and instruments write them."""

import math
import re

MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ])\d{3}(\1\d{3})*(,\d*)?"),
}
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_SPACE_AT_SIGN = re.compile(r"\s*([+-])\s*")
_IMAGINARY_UNIT = re.compile(r"\s*\*?\s*(?:[ijIJ]|im)$")


def parse_number(cell: str, decimal: str) -> float | complex | None:
    """NaN for a missing value, and None for text."""
    if cell.lower() in MISSING:
        return math.nan
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    cell = _FORTRAN_EXPONENT.sub("e", cell.replace(",", ".") if decimal == "," else cell)
    try:
        return float(cell)
    except ValueError:
        pass
    cell, found = _IMAGINARY_UNIT.subn("j", _SPACE_AT_SIGN.sub(r"\1", cell.strip("()")))
    try:
        return complex(cell.replace("+-", "-")) if found and re.search(r"\d", cell) else None
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """With either decimal mark, and not merely missing."""
    parsed = parse_number(cell, "."), parse_number(cell, ",")
    return cell.lower() not in MISSING and parsed != (None, None)


def is_value(cell: str) -> bool:
    return cell.lower() in MISSING or is_number(cell)


def decimal_mark(cells: list[str], separator: str | None) -> tuple[str | None, str]:
    """The mark that the cells show, or None and a cell that could be read in two ways."""
    doubtful, has_point = "", False
    for cell in cells:
        if "," in cell:
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else ".", ""
            doubtful = doubtful or (cell if point is not None else "")
        elif "." in cell and not has_point:
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if point is None and comma is not None:
                return ",", ""
            has_point = point is not None and comma is None
    if has_point:
        return ".", ""
    if not doubtful and separator == ";":  # 1.234 beside 987 looks like a European thousand
        dotted = [cell for cell in cells if "." in cell]
        doubtful = dotted[0] if dotted and any(re.fullmatch(r"\d{2,3}", c) for c in cells) else ""
    return (None, doubtful) if doubtful else (".", "")
