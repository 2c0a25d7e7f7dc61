"""The encoding and the separator of a text file."""

import codecs
import csv
import itertools
import re

from robustam.formats.base import Reading, Upload
from robustam.formats.text_numbers import is_number, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\ufeff\u200b\x1a")
_LOOKALIKES |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][\d.,eE+-]*[ij]\b)")
_SEPARATORS = {"tab": "\t", "space": " "}


def decode(file: Upload, reading: Reading) -> str:
    reading.allow(4 * file.path.stat().st_size)
    head = file.head()
    encoding = reading.options.encoding or next((e for m, e in _MARKS if head.startswith(m)), None)
    if not encoding and len(head) > 1 and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    if _CONTROL.search(head.decode(encoding or "latin-1", errors="ignore")):
        raise reading.error(
            f"{file.name} is in no format that is known here.",
            "Send .npy, .npz, MATLAB, HDF5, TIFF, PNG, BMP, JPEG, FITS, CBF, EDF, SPE, MRC, MIB, "
            "DM3, DM4, xlsx or text; "
            'for raw binary, give its "dtype" and "shape".',
        )
    data = file.path.read_bytes()
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode("cp1252", errors="replace")  # digits are the same in every code page
    return without_lookalikes(text)


def without_lookalikes(text: str) -> str:
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOKALIKES)


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = _SPACED_COMPLEX.sub(r"\1", line) if "i" in line or "j" in line else line
        if '"' not in line:
            return line.split()
        line = line.strip().replace("\t", " ")
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def find_separator(lines: list[str], file: Upload, reading: Reading) -> str:
    """The one under which the most lines hold only numbers."""
    options = reading.options
    if options.separator:
        return _SEPARATORS.get(options.separator, options.separator)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    sample = lines if len(lines) <= 120 else lines[:: len(lines) // 100] + lines[:20]
    # A long line is judged by its beginning, up to the last whole number.
    sample = [
        line if len(line) < 600 else re.sub(r"[;,|\s][^;,|\s]*$", "", line[:600]) for line in sample
    ]

    def merit(separator: str) -> tuple[int, int, bool]:
        rows = [split(line, separator) for line in sample]
        whole = sum(all(map(is_value, row)) and any(map(is_number, row)) for row in rows)
        partly = sum(any(map(is_number, row)) for row in rows)
        return whole, partly, any(len(row) > 1 for row in rows if any(map(is_number, row)))

    merits = {separator: merit(separator) for separator in "\t;|, " if separator != options.decimal}
    best = max(merits, key=merits.__getitem__)
    if (
        best == ","
        and merits[" "][0] == merits[","][0]
        and any(re.search(r"\d \d+,\d", line) for line in sample)
    ):
        return (
            " "  # 12,34 156,78: a file with commas between its cells has no spaces in its numbers
        )
    if best == "," and merits["\t"][0] == merits[","][0] > 0 and not options.decimal:
        return _comma_or_decimal(lines, file, reading)
    if best == " " and merits["\t"][0] == merits[" "][0] and any("," in line for line in sample):
        return "\t"  # one column of numbers like 1 234,5
    return best


def _comma_or_decimal(lines: list[str], file: Upload, reading: Reading) -> str:
    """Lines like 1,5: two columns, or one with a decimal comma?"""
    data = [line.strip() for line in lines if is_number(line.strip())]
    header = list(itertools.takewhile(lambda line: not is_number(line.strip()), lines))
    if (
        reading.expect == "table"
        and len({line.count(",") for line in data}) == 1
        and data[0].count(",") > 1
    ):
        return ","
    if any(re.search(r",0\d", line) or "," not in line for line in data):
        return "\t"
    if any("." in line or line.startswith(",") or line.endswith(",") for line in data):
        return ","
    if (header and len(split(header[-1], ",")) == 2) or reading.expect == "table":
        return ","
    if reading.expect == "vector" or (
        header and "," not in header[-1] and len(header[-1].split()) == 1
    ):
        return "\t"
    raise reading.error(
        f'{file.name} has lines like "{data[0][:40]}": two columns, or one with a decimal comma.',
        'Say which, with "separator": "," or with "decimal": ",".',
    )
