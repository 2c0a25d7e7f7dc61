"""Tables of numbers in text, and arrays in JSON files."""

import itertools
import re
from functools import partial
from typing import Any

import numpy as np

from robustam.formats import octave, text_dialect
from robustam.formats.base import Decoded, Entry, Reading, Upload
from robustam.formats.measurement import axis_columns
from robustam.formats.text_header import unit_in, with_units_joined
from robustam.formats.text_numbers import decimal_mark, is_number, is_value, parse_number
from robustam.schema.inline import from_json, is_inline
from robustam.schema.json_text import parse_json
from solvers.runtime.arrays import Array

_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|NULL!|##)|%|//|```)")
_JSON = re.compile(r'\s*(\{|\[\s*([-\d\[\]"]|null|NaN|true|false|Infinity))')
_NEARLY_A_NUMBER = re.compile(r"[-+]?\d*[.,]\d+\S{0,3}$|#[A-Z]")
_WITH_UNIT = re.compile(r"[^\w\s]?[-+]?[\d.,]+([eE][-+]?\d+)? ?[^\d\s]{1,6}")

Row = tuple[int, list[str]]  # the line's number, and its cells


def entries(file: Upload, reading: Reading) -> list[Entry]:
    text = text_dialect.decode(file, reading)
    if _JSON.match(text):
        return _json_entries(parse_json(text, reading.field, reading.limits.max_nesting), reading)
    if octave.is_octave(text):
        return octave.entries(text, reading)
    decoded = Table(text, file, reading).decoded()
    return [Entry("", decoded.values.shape, lambda: decoded, has_parts=True)]


def _json_entries(value: Any, reading: Reading) -> list[Entry]:
    named = {"": value} if is_inline(value) else value
    arrays = {
        name: from_json(item, reading.field)
        for name, item in named.items()
        if isinstance(item, list | dict) and is_inline(item)
    }
    return [Entry(name, values.shape, partial(Decoded, values)) for name, values in arrays.items()]


def _gaps(lines: list[tuple[int, str]], rows: list[Row]) -> set[int]:
    """Below the header of a single column, a pair of quotes is an empty cell, not an empty line."""
    quoted = {number for number, line in lines if line.strip() == '""'}
    if not quoted or any(len(cells) > 1 and any(map(is_number, cells)) for _, cells in rows):
        return set()
    above = itertools.takewhile(lambda row: not is_number(row[1][0]), rows)
    header = max((number for number, cells in above if not is_value(cells[0])), default=0)
    return {number for number in quoted if number > header}


class Table:
    def __init__(self, text: str, file: Upload, reading: Reading) -> None:
        self.file, self.reading = file, reading
        self.notes: list[str] = []
        lines = [
            (n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip()
        ]
        comments = [(n, line[m.end() :]) for n, line in lines if (m := _COMMENT.match(line))]
        lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
        if not lines:
            raise self._no_numbers()
        self.separator = text_dialect.find_separator([line for _, line in lines], file, reading)
        rows = [(n, text_dialect.split(line, self.separator)) for n, line in lines]
        gaps = _gaps(lines, rows)
        rows = [(n, ["NaN"] if n in gaps else row) for n, row in rows if any(row) or n in gaps]
        self.labels = self._label_columns(rows)
        first = self._first_data_row(rows)
        self.rows = self._without_footer(rows[first:])
        above = [
            (n, text_dialect.split(c, self.separator)) for n, c in comments if n < rows[first][0]
        ]
        self.headers = [cells for _, cells in sorted(rows[:first] + above)]
        if self.separator == " ":
            self.headers = list(map(with_units_joined, self.headers))
        elif self.headers and len(self.headers[-1]) == 1:  # such as "# x y" above commas
            words = with_units_joined(self.headers[-1][0].split())
            if len(words) == len(self.rows[0][1]) and axis_columns(words):
                self.headers[-1] = words
        if skipped := self.rows[-1][0] - self.rows[0][0] + 1 - len(self.rows):
            self.notes.append(f"{skipped} empty or comment lines among the values were skipped.")

    def decoded(self) -> Decoded:
        columns = self._used_columns()
        names = self._names(columns)
        self._note_what_was_passed_over(columns)
        wanted = self.reading.options.dataset
        if wanted is not None:
            chosen = self._chosen(wanted, columns, names)
            names = (
                [wanted]
                if len(chosen) == 1
                else names and [names[columns.index(i)] for i in chosen]
            )
            columns = chosen
        values = self._values(columns)
        if wanted is None and self._has_index_column(values, names):
            values, names, columns = values[:, 1:], names and names[1:], columns[1:]
            self.notes.append("The first column only counts the rows, and was left out.")
        values = values.ravel() if 1 in values.shape else np.ascontiguousarray(values)
        return Decoded(
            values, dataset=wanted, columns=names, notes=self.notes, units=self._units(columns)
        )

    def _chosen(self, wanted: str, columns: list[int], names: list[str] | None) -> list[int]:
        """One column, or several with commas between them."""
        is_one = any(
            wanted.strip().casefold() == cell.casefold() for h in self.headers for cell in h
        )
        return [
            self._column_named(one, columns, names)
            for one in ([wanted] if is_one else wanted.split(","))
        ]

    def _units(self, columns: list[int]) -> list[str] | None:
        lines = [cells for cells in self.headers[-2:] if self._lines_up(cells, columns)]
        if len(lines) == 2 and axis_columns(lines[1]):
            lines = lines[1:]
        units = [unit_in(*(cells[index] for cells in lines)) for index in columns if lines]
        return units if any(units) else None

    def _no_numbers(self) -> Exception:
        cause = f"{self.file.name} holds no table of numbers."
        if re.fullmatch(rb"[^\n]{1,200}\.[A-Za-z]\w{0,4}", head := self.file.head()):
            name = head.decode(errors="replace")
            return self.reading.error(
                cause, f"It looks like a file's name. With curl, write @{name}."
            )
        return self.reading.error(cause, "Send plain numbers, with any units in the header.")

    def _label_columns(self, rows: list[Row]) -> set[int]:
        """Columns of names or dates beside the numbers."""
        second_half = rows[max(min(len(rows) // 2, len(rows) - 2), 0) :]
        tail = [cells for _, cells in second_half if any(map(is_number, cells[:50]))][-200:]
        labels = {
            index
            for index, cell in enumerate(tail[-1] if len(tail) > 1 else ())
            if all(index < len(cells) and not is_value(cells[index]) for cells in tail)
            and not _WITH_UNIT.fullmatch(cell)  # a fault, rather than a label
        }
        if labels:
            self.notes.append(f"Columns of text were left out: {sorted(i + 1 for i in labels)}.")
        return labels

    def _cells(self, row: Row) -> list[str]:
        return [cell for index, cell in enumerate(row[1]) if index not in self.labels]

    def _first_data_row(self, rows: list[Row]) -> int:
        for index, row in enumerate(rows):
            cells = self._cells(row)
            if all(map(is_value, cells)) and any(cell and cell.strip("-") for cell in cells):
                is_named = index and axis_columns(rows[index - 1][1])
                if not is_named and self._numbers_the_columns(cells, rows[index + 1 : index + 9]):
                    self.notes.append("The first row only numbers the columns, and was left out.")
                    return index + 1
                # A damaged first row is not a header: reading it will name the fault.
                while index and self._is_damaged(self._cells(rows[index - 1]), len(cells)):
                    index -= 1
                return index
        raise self._no_numbers()

    def _numbers_the_columns(self, cells: list[str], below: list[Row]) -> bool:
        """As in a table from pandas."""
        count = [str(index) for index in range(len(cells))]
        if cells == ["", *count[:-1]]:
            labels = [int(row[0]) if row[0].isdecimal() else -1 for _, row in below]
            return labels[:1] == [0] and labels == sorted(set(labels))
        filled = [cell for _, row in below for cell in row if cell]
        return len(cells) > 2 and cells == count and bool(filled) and all("." in c for c in filled)

    def _is_damaged(self, cells: list[str], width: int) -> bool:
        if len(cells) != width or not any(cell.strip("-") for cell in cells):
            return False
        numbers = sum(map(is_number, cells))
        return (
            all(is_value(cell) or _NEARLY_A_NUMBER.match(cell) for cell in cells)
            or (numbers > 0 and all(is_value(cell) or re.search(r"\d", cell) for cell in cells))
            or (numbers > max(width / 2, 1) and is_value(cells[0]))
        )

    def _note_what_was_passed_over(self, columns: list[int]) -> None:
        header = self.headers[-1] if self.headers else []
        if blank := [index + 1 for index in range(columns[0]) if index not in self.labels]:
            self.notes.append(f"Empty columns were left out: {blank[:10]}.")
        if any(re.search(r"\d[.,]\d", cell) for cell in header):
            self.notes.append(f'The line "{" ".join(header)[:80]}" was taken as a header.')
        empty = [name for name in header[columns[-1] + 1 :] if name and not is_value(name)]
        if empty and len(self.rows[0][1]) >= len(header):
            self.notes.append(f"Columns with no values were left out: {', '.join(empty[:10])}.")
        elif not header and not self.labels and len(self.rows[0][1]) > columns[-1] + 1 > 1:
            self.notes.append(f"The cells after column {columns[-1] + 1} are empty.")

    def _without_footer(self, rows: list[Row]) -> list[Row]:
        end = len(rows)
        while (
            end > 1
            and re.match(r"[^\d#]*[A-Za-z]{3}", " ".join(rows[end - 1][1]))
            and not any(is_value(cell) for cell in rows[end - 1][1] if cell)
        ):
            end -= 1
        if end < len(rows):
            self.notes.append(f"The text from line {rows[end][0]} on was left out.")
        return rows[:end]

    def _used_columns(self) -> list[int]:
        widest = max(len(cells) for _, cells in self.rows)
        filled = [
            index
            for index in range(widest)
            if index not in self.labels and any(index < len(c) and c[index] for _, c in self.rows)
        ]
        for number, cells in self.rows:
            if len(cells) <= filled[-1]:
                longer = next(n for n, c in self.rows if len(c) > filled[-1])
                raise self.reading.error(
                    f"{self.file.name} is ragged: line {number} has {len(cells)} values, "
                    f"but line {longer} has {filled[-1] + 1} or more.",
                    "Make all rows equally long, with NaN where a value is missing.",
                )
        return [index for index in range(filled[0], filled[-1] + 1) if index not in self.labels]

    def _names(self, columns: list[int]) -> list[str] | None:
        """The first of the header lines just above the values that spans them: units follow it."""
        names = None
        for cells in reversed(self.headers[-2:]):
            if not self._lines_up(cells, columns) or not cells[columns[-1]]:
                break
            names = [cells[index] for index in columns]
            if axis_columns(names):  # then what stands above is a title
                break
        return names

    def _lines_up(self, header: list[str], columns: list[int]) -> bool:
        """Between spaces, a name of two words would shift all those after it."""
        width = columns[-1] + 1
        return (
            len(header) == len(self.rows[0][1]) if self.separator == " " else len(header) >= width
        )

    def _column_named(self, wanted: str, columns: list[int], names: list[str] | None) -> int:
        for header in reversed(self.headers):
            found = [
                i
                for i in columns
                if i < len(header) and header[i].casefold() == wanted.strip().casefold()
            ]
            if len(found) == 1 and self._lines_up(header, columns):
                return found[0]
        if re.fullmatch(r"[0-9]{1,9}", wanted) and int(wanted) < len(columns):
            return columns[int(wanted)]
        listed = ", ".join(names[:30]) if names else "there is no header that lines up with them"
        raise self.reading.error(
            f'{self.file.name} has no single column named "{wanted}". '
            f"It has {len(columns)}: {listed}.",
            "Choose one by its name, or by its number from 0.",
        )

    def _has_index_column(self, values: Array, names: list[str] | None) -> bool:
        unnamed = bool(names) and names is not None and names[0] == "" and len(names) > 1
        return unnamed and any((values[:, 0] == np.arange(len(values)) + n).all() for n in (0, 1))

    def _values(self, columns: list[int]) -> Array:
        cells = [row[index] for _, row in self.rows for index in columns]
        decimal = self.reading.options.decimal or self._decimal(cells, len(columns))
        joined = "\n".join(cells)
        if "_" not in joined and (decimal == "." or "." not in joined):
            try:
                plain = cells if decimal == "." else joined.replace(",", ".").split("\n")
                return np.array(plain, dtype=float).reshape(-1, len(columns))
            except ValueError:
                pass
        numbers = [parse_number(cell, decimal) for cell in cells]
        if None in numbers:
            row, column = divmod(numbers.index(None), len(columns))
            raise self.reading.error(
                f'{self.file.name} has "{self.rows[row][1][columns[column]][:40]}" in line '
                f"{self.rows[row][0]}, column {columns[column] + 1}, which is not a number"
                f"{' with a decimal comma' if decimal == ',' else ''}.",
                "Correct or remove it, or write NaN for a value that was not measured.",
            )
        return np.array(numbers).reshape(-1, len(columns))

    def _decimal(self, cells: list[str], width: int) -> str:
        if self.separator != ";" and not any("," in cell for cell in cells):
            return "."
        decimal, doubtful = decimal_mark(cells, self.separator)
        if decimal is None:
            raise self.reading.error(
                f'{self.file.name} has "{doubtful}" in line '
                f"{self.rows[cells.index(doubtful) // width][0]}, "
                "where the mark may be a decimal one or group thousands.",
                'Say which with "decimal": "," or "decimal": ".".',
            )
        return decimal
