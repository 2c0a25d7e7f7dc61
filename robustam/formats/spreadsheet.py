"""The sheets of an .xlsx workbook, each read as the table of text that it would be saved as."""

import zipfile
from dataclasses import replace
from functools import partial
from typing import Any

import openpyxl

from robustam.formats.base import Decoded, Entry, Reading, Upload
from robustam.formats.text import Table
from robustam.formats.text_dialect import without_lookalikes
from robustam.formats.text_numbers import is_number

_BYTES_PER_CELL = 64  # while it is text


def entries(file: Upload, reading: Reading) -> list[Entry]:
    with zipfile.ZipFile(file.path) as archive:
        members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise reading.error(f"{file.name} is not deflated.", "Save it again, or as CSV.")
    reading.allow(sum(member.file_size for member in members))
    stream = reading.cleanup.enter_context(file.path.open("rb"))
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    reading.cleanup.callback(book.close)

    def load(name: str, lines: list[str]) -> Decoded:
        wanted = (reading.options.dataset or name).strip("/")
        columns = None if wanted == name else wanted.removeprefix(f"{name}/")
        options = reading.options.model_copy(update={"dataset": columns, "separator": "tab"})
        return Table("\n".join(lines), file, replace(reading, options=options)).decoded()

    found, cells = [], 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers declare a wrong size
        rows = []
        for row in sheet.iter_rows(values_only=True):
            reading.allow(_BYTES_PER_CELL * (cells := cells + len(row) + 1))
            rows.append(list(map(_text, row)))
        width = max(map(len, rows), default=0)
        reading.allow(_BYTES_PER_CELL * width * len(rows))
        if any(is_number(cell) for row in rows for cell in row):
            lines = ["\t".join(row + [""] * (width - len(row))) for row in rows]
            if width == 1:  # an empty cell among the numbers is one that was not measured
                numbers = [index for index, line in enumerate(lines) if is_number(line)]
                for index in range(numbers[0], numbers[-1]):
                    lines[index] = lines[index] or "NaN"
            loader = partial(load, sheet.title, lines)
            found.append(Entry(sheet.title, (len(rows), width), loader, has_parts=True))
    return found


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        text = " ".join(without_lookalikes(cell).split()).replace('"', '""')
        return f'"{text}"' if '"' in text else text
    return "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell)
