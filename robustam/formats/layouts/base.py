"""An HDF5 file as the layouts see it, and what each layout provides."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from robustam.errors import InputError
from robustam.formats.base import Decoded, Upload
from robustam.formats.hdf5_links import Files, MissingFileError, Node
from robustam.schema.units import LENGTH, Dimension, symbol
from solvers.runtime.arrays import Array


def as_text(value: Any) -> str | None:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value[:200].strip(" \0") if isinstance(value, str) else None


class Tree:
    """Look-ups give None for what is absent, dangling or of another type."""

    def __init__(self, files: Files, file: Upload) -> None:
        self.files, self.file, self.notes = files, file, files.notes

    def node(self, path: str) -> Node | None:
        try:
            return self.files.resolve(self.files.root(self.file), path)
        except (KeyError, MissingFileError):
            return None

    def __contains__(self, path: str) -> bool:
        return self.node(path) is not None

    @cached_property
    def paths(self) -> list[str]:
        return [path for path, _ in self.files.links(self.file)]

    def children(self, path: str) -> list[str]:
        node = self.node(path)
        names = list(node.item) if node and isinstance(node.item, h5py.Group) else []
        return [f"{path}/{name}".lstrip("/") for name in names]

    def shape(self, path: str) -> tuple[int, ...]:
        node = self.node(path)
        try:
            return self.files.shape(node) if node and isinstance(node.item, h5py.Dataset) else ()
        except InputError:
            return ()

    def is_same(self, path: str, other: str) -> bool:
        first, second = self.node(path), self.node(other)
        return path == other or bool(first and second and first.key == second.key)

    def attribute(self, path: str, name: str) -> Any:
        node = self.node(path)
        return node.item.attrs.get(name) if node else None

    def label(self, path: str, name: str) -> str | None:
        return as_text(self.attribute(path, name))

    def unit(self, path: str) -> str | None:
        return self.label(path, "units") or self.label(path, "unit")

    def text(self, path: str) -> str | None:
        values = self._read(path, "SO") if np.prod(self.shape(path)) == 1 else None
        return as_text(values)

    def array(self, *paths: str) -> Array | None:
        """The first of them that holds numbers."""
        return next((v for path in paths if (v := self._read(path, "biufc")) is not None), None)

    def _read(self, path: str, kinds: str) -> Array | None:
        node = self.node(path)
        if not (node and isinstance(node.item, h5py.Dataset)) or node.item.shape is None:
            return None
        if node.item.dtype.kind not in kinds and not (node.item.dtype.names and "c" in kinds):
            return None
        try:
            values = self.files.read(node)
        except (InputError, KeyError) as error:  # the frames may be of use without it
            self.notes.append(f"{path} could not be read: {getattr(error, 'cause', error)}")
            return None
        return values if values.size and values.dtype.kind in kinds else None

    def number(self, *paths: str) -> float | None:
        """Programs write 0 or NaN for what they do not know."""
        return next(filter(None, (positive(self.array(path)) for path in paths)), None)

    def quantity(self, dimension: Dimension, *paths: str, unit: str = "") -> float | None:
        """In the dimension's base unit. `unit` holds where the file names none."""
        for path in paths:
            if number := self.number(path):
                written = self.unit(path) or unit or dimension.base
                if size := dimension.size_of(written):
                    return number * size
                self.notes.append(f'{path} was not used: "{written}" is no {dimension.name}.')
        return None

    def lengths(self, path: str) -> tuple[Array | None, str]:
        """In metres, with the unit that the file wrote. Under an unknown one, as they are."""
        values, unit = self.array(path), symbol(self.unit(path) or "m")
        if values is None or values.dtype.kind == "c":
            return None, unit
        return (values if unit == "m" else values.astype(float) * (LENGTH.size_of(unit) or 1)), unit


def positive(values: Any) -> float | None:
    """The first of them, if it is a positive number."""
    values = np.ravel(values)
    is_real = values.size and values.dtype.kind in "biuf"
    return float(values[0]) if is_real and 0 < values[0] < np.inf else None


def pair(rows: float | None, columns: float | None) -> list[float] | None:
    return [rows, columns] if rows and columns else None


@dataclass(frozen=True)
class Layout:
    name: str
    recognises: Callable[[Tree], bool]
    #: The paths that the file marks as its data. With several, the user has to choose.
    main: Callable[[Tree], list[str]]
    #: Adds what the file says about the frames at a path, and tells whether they are frames.
    describe: Callable[[Tree, str, Decoded], bool]
    #: Arrays that lie in pieces: the name of each whole, and the paths of its pieces in order.
    pieces: Callable[[Tree], dict[str, list[str]]] = lambda tree: {}
    #: Whether the file only describes frames that lie in another.
    is_side_file: Callable[[Tree], bool] = lambda tree: False

    def side_file(self, tree: Tree) -> Tree | None:
        """Among the files of the upload: the only one, or the one named most like this."""
        sides = [
            other
            for file in tree.files.reading.siblings
            if (file == tree.file or h5py.is_hdf5(file.path))
            and self.is_side_file(other := Tree(tree.files, file))
        ]

        def likeness(side: Tree) -> int:
            same = map(str.__eq__, side.file.name, tree.file.name)
            return [*same, False].index(False)

        sides.sort(key=likeness, reverse=True)
        if len(sides) > 1 and likeness(sides[0]) == likeness(sides[1]):
            cause = f"Both {sides[0].file.name} and {sides[1].file.name} may hold the positions."
            raise tree.files.reading.error(cause, "Send one of them.")
        return sides[0] if sides else None
