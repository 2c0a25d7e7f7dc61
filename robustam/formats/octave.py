"""Octave's own text format, which its `save` writes unless told otherwise."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from robustam.formats.base import Decoded, Entry, Reading, stacked
from robustam.formats.numpy_files import checked_sparse
from solvers.runtime.arrays import Array

_VARIABLE = re.compile(r"^# name: (.+?)\s*\n# type: (?:global )?(.+?)\s*\n", re.M)
_KEYWORD = re.compile(r"^# (\w+): *(.*?)\s*$", re.M)
_NUMERIC = re.compile(r"(sparse )?(float |bool |u?int\d+ )?(complex )?(matrix|scalar)|bool")
_ELEMENT = "<cell-element>"


def is_octave(text: str) -> bool:
    return bool(_VARIABLE.search(text[:2000]))


def entries(text: str, reading: Reading) -> list[Entry]:
    """The fields of a struct go by their own names."""
    parts = _VARIABLE.split(text)[1:]
    found: list[Entry] = []
    cells: dict[str, list[Any]] = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if kind == "cell":
            cells[name] = []
        elif _NUMERIC.fullmatch(kind):
            shape, load = _variable(kind, body, reading)
            if name == _ELEMENT and cells:
                cells[next(reversed(cells))].append((shape, load))
            else:
                found.append(Entry(name, shape, partial(_decoded, load)))
    return found + list(_cells(cells, reading))


def _decoded(load: Any) -> Decoded:
    values = load()
    is_vector = isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape
    return Decoded(values.ravel() if is_vector else values)


def _cells(cells: dict[str, list[Any]], reading: Reading) -> Iterator[Entry]:
    for name, elements in cells.items():
        if elements:
            shapes, loads = zip(*elements, strict=True)
            names = [f"{name}{{{index + 1}}}" for index in range(len(loads))]
            load = partial(_decoded, partial(stacked, loads, names, reading))
            yield Entry(name, (len(loads), *shapes[0]), load, is_last_resort=True)


def _variable(kind: str, body: str, reading: Reading) -> tuple[tuple[int, ...], Any]:
    keywords, numbers = dict(_KEYWORD.findall(body)), _KEYWORD.sub("", body)
    if "ndims" in keywords:  # the sides come first, and the values column by column
        *sides, numbers = numbers.split(maxsplit=int(keywords["ndims"]))
    else:
        sides = [keywords[name] for name in ("rows", "columns") if name in keywords]
    shape = tuple(map(int, sides)) if numbers.strip() or "nnz" in keywords else (0,)

    def load() -> Any:
        words = numbers.replace("NA", "NaN").split()
        if "nnz" in keywords:
            if len(words) != 3 * int(keywords["nnz"]):
                raise ValueError(f"a sparse matrix lacks some of its {keywords['nnz']} entries")
            places = tuple(np.array(words[axis::3], int) - 1 for axis in (0, 1))
            matrix = sparse.coo_array((_values(words[2::3], kind), places), shape=shape)
            return checked_sparse(matrix, reading)
        if len(words) != math.prod(shape):
            raise ValueError(f"a variable of the shape {shape} has {len(words)} values")
        return _values(words, kind).reshape(shape, order="F" if "ndims" in keywords else "C")

    return shape, load


def _values(words: list[str], kind: str) -> Array:
    if "complex" in kind:
        return (
            np.array([word.strip("()").split(",") for word in words], float).view(complex).ravel()
        )
    integers = re.search(r"u?int\d+", kind)
    return np.array(words, integers[0] if integers else float)
