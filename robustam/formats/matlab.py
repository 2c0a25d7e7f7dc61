"""MATLAB files, with the shapes and types that MATLAB shows."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from robustam.formats import hdf5
from robustam.formats.base import Decoded, Entry, Reading, Upload, stacked
from robustam.formats.hdf5_links import Files, Node
from robustam.formats.numpy_files import checked_sparse

_CLASSES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPRESSED_ELEMENT = 15


def version_5(file: Upload, reading: Reading) -> list[Entry]:
    _check_inflated_sizes(file, reading)
    return _variables(file, reading)


def version_4(file: Upload, reading: Reading) -> list[Entry]:
    return _variables(file, reading)


def _variables(file: Upload, reading: Reading) -> list[Entry]:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Decoded:
        if kind not in ("sparse", "logical"):
            reading.allow_array(shape, _CLASSES[kind])
        # mat_dtype=True would restore the class too, but it drops imaginary parts.
        values = io.loadmat(file.path, variable_names=[name], appendmat=False)[name]
        return _decoded(values, kind, reading)

    entries = []
    for name, shape, kind in io.whosmat(file.path, appendmat=False):
        if kind in _CLASSES:
            entries.append(Entry(name, shape, partial(load, name, shape, kind)))
        elif kind == "cell" or (kind == "struct" and shape == (1, 1)):
            typed, plain = (
                io.loadmat(file.path, variable_names=[name], appendmat=False, mat_dtype=flag)[name]
                for flag in (True, False)
            )
            entries += _fields(name, typed, plain, reading)
    return entries


def _fields(name: str, typed: Any, plain: Any, reading: Reading) -> Iterator[Entry]:
    if plain.dtype.names and plain.shape == (1, 1):
        for field in plain.dtype.names:
            yield from _fields(f"{name}/{field}", typed[field][0, 0], plain[field][0, 0], reading)
    elif plain.dtype == object:
        elements = zip(typed.flat, plain.flat, strict=True)
        parts = [list(_fields("", *element, reading)) for element in elements]
        yield from _cell(name, plain.shape, parts, reading)
    elif plain.dtype.kind in "biufc":
        kind = {"float64": "double", "float32": "single", "bool": "logical"}.get(typed.dtype.name)
        yield Entry(name, plain.shape, partial(_decoded, plain, kind or typed.dtype.name, reading))


def _cell(
    name: str, shape: tuple[int, ...], parts: list[list[Entry]], reading: Reading
) -> Iterator[Entry]:
    """Equal arrays are one stack, with the cell's axes first. Others are name/1 and so on."""
    if not parts or any(len(part) != 1 or part[0].name for part in parts):
        return
    elements = [part[0] for part in parts]
    if len({element.shape for element in elements}) > 1:
        numbers = np.arange(len(elements)).reshape(shape, order="F").ravel() + 1
        for number, element in zip(numbers, elements, strict=True):
            yield Entry(f"{name}/{number}", element.shape, element.load, is_last_resort=True)
        return
    whole = (*(side for side in shape if side > 1), *elements[0].shape)

    def load() -> Decoded:
        loaders = [partial(lambda element: element.load().values, one) for one in elements]
        return Decoded(stacked(loaders, [name] * len(loaders), reading).reshape(whole))

    yield Entry(name, whole, load, is_last_resort=True)


def _decoded(values: Any, kind: str, reading: Reading) -> Decoded:
    """MATLAB stores whole doubles as small integers, where 255 would look like a dead pixel."""
    if sparse.issparse(values):
        values = checked_sparse(values, reading)
    dtype = np.dtype(_CLASSES.get(kind, values.dtype))
    if values.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    return Decoded(values.astype(dtype, copy=False))


def _check_inflated_sizes(file: Upload, reading: Reading) -> None:
    """Each compressed variable begins with its own size."""
    order, total = "<" if file.head()[126:128] == b"IM" else ">", 0
    with file.path.open("rb") as stream:
        stream.seek(128)
        while len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            following = stream.tell() + size
            if kind == _COMPRESSED_ELEMENT:
                inner = zlib.decompressobj().decompress(stream.read(min(size, 4096)), 8)
                size = struct.unpack(f"{order}II", inner)[1]
            total += size
            reading.allow(total)
            stream.seek(following)


def version_73(file: Upload, reading: Reading) -> list[Entry]:
    files = Files(reading)
    entries: list[Entry] = []
    if not reading.options.dataset and "ptychogram" in list(files.root(file).item):
        return hdf5.entries(file, reading)  # PtyLab reads these with their axes as stored

    def class_of(node: Node) -> str:
        kind = node.item.attrs.get("MATLAB_class", b"")
        return kind.decode() if isinstance(kind, bytes) else str(kind)

    def element(reference: Any) -> list[Entry]:
        node = Node(file, files.root(file).item[reference])
        is_plain = isinstance(node.item, h5py.Dataset) and not node.item.attrs.get("MATLAB_empty")
        if not is_plain or class_of(node) not in _CLASSES:
            return []
        return [Entry("", files.shape(node)[::-1], partial(load_dense, node, class_of(node)))]

    def visit(group: Node, prefix: str) -> None:
        for name in group.item:
            node = files.resolve(group, name)
            kind = class_of(node)
            if kind == "struct" and isinstance(node.item, h5py.Group) and prefix.count("/") < 8:
                visit(node, f"{prefix}{name}/")
            elif kind == "cell" and not node.item.attrs.get("MATLAB_empty"):
                references = files.read(node).T
                parts = list(map(element, references.flat))
                entries.extend(_cell(prefix + name, references.shape, parts, reading))
            elif kind in _CLASSES and "MATLAB_sparse" in node.item.attrs:
                shape = (
                    int(node.item.attrs["MATLAB_sparse"]),
                    files.shape(files.resolve(node, "jc"))[0] - 1,
                )
                entries.append(Entry(prefix + name, shape, partial(load_sparse, node, shape, kind)))
            elif kind in _CLASSES and not node.item.attrs.get("MATLAB_empty"):
                entries.append(
                    Entry(prefix + name, files.shape(node)[::-1], partial(load_dense, node, kind))
                )

    def load_dense(node: Node, kind: str) -> Decoded:
        return _decoded(files.read(node).T, kind, reading)

    def load_sparse(node: Node, shape: tuple[int, int], kind: str) -> Decoded:
        values, rows, starts = (
            files.read(files.resolve(node, name)) if name in list(node.item) else np.zeros(0)
            for name in ("data", "ir", "jc")
        )
        parts = (values, rows.astype(np.int64), starts.astype(np.int64))
        return _decoded(sparse.csc_array(parts, shape=shape), kind, reading)

    visit(files.root(file), "")
    return entries
