"""Following HDF5 links and virtual datasets by hand, among the uploaded files only.

The library would open any path that a file names, and read a missing source as zeros.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the LZ4, bitshuffle, Blosc and Zstandard filters)
import numpy as np

from robustam.errors import InputError
from robustam.formats import mapped
from robustam.formats.base import Reading, Upload, base_name
from solvers.runtime.arrays import Array

_MOST_HOPS = 16
_MOST_LINKS = 100_000


class MissingFileError(InputError):
    """A link names a file that was not sent."""


@dataclass(frozen=True)
class Node:
    file: Upload
    item: Any  # an h5py group or dataset

    @property
    def key(self) -> tuple[Upload, int]:
        """The same for every path to one object."""
        return self.file, hash(self.item.id)


class Files:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.notes: list[str] = []
        self._open: dict[Upload, Any] = {}
        self._known_mappings: dict[tuple[Upload, int], list[Any]] = {}

    def root(self, file: Upload) -> Node:
        if file not in self._open:
            opened = h5py.File(file.path, "r", locking=False)
            self._open[file] = self.reading.cleanup.enter_context(opened)
        return Node(file, self._open[file])

    def links(self, file: Upload) -> Iterator[tuple[str, Any]]:
        """Every path in the file with its link. Only hard links are descended."""
        names: list[str] = []
        root = self.root(file).item

        def note(name: bytes) -> bool | None:
            names.append(name.decode(errors="replace"))
            return len(names) > _MOST_LINKS or None

        root.id.links.visit(note)
        return ((name, root.get(name, getlink=True)) for name in names)

    def resolve(self, start: Node, path: str, hops: int = 0) -> Node:
        if hops > _MOST_HOPS:
            raise KeyError(f"the links at {path} form a loop")
        node = self.root(start.file) if path.startswith("/") else start
        for name in (name for name in path.split("/") if name not in ("", ".")):
            link = node.item.get(name, getlink=True) if isinstance(node.item, h5py.Group) else None
            if isinstance(link, h5py.HardLink):
                node = Node(node.file, node.item[name])
            elif isinstance(link, h5py.SoftLink):
                node = self.resolve(node, link.path, hops + 1)
            elif isinstance(link, h5py.ExternalLink):
                node = self.resolve(self._sibling(node.file, link.filename), link.path, hops + 1)
            else:
                raise KeyError(f"{path} is not in {node.file.name}")
        return node

    def shape(self, node: Node) -> tuple[int, ...]:
        for mapping in self._mappings(node):
            space = mapping.vspace
            regular = (
                space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
            )
            # Asking such a dataset for its shape would make the library search for its sources.
            if regular and any(
                h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()
            ):
                raise self.reading.error(
                    f"{node.item.name} is a virtual dataset of unlimited size, on "
                    f"{base_name(mapping.file_name)}.",
                    "Send its data files alone, as a series.",
                )
        return tuple(node.item.shape or ())

    def read(self, node: Node, hops: int = 0) -> Array:
        dataset, shape = node.item, self.shape(node)
        if dataset.external:
            raise self.reading.error(
                f"{dataset.name} keeps its values in external storage, which is never opened.",
                "Send that file as raw binary, with its dtype and shape.",
            )
        if hops > 4:
            raise KeyError(f"the virtual dataset {dataset.name} refers to itself")
        sources = self._sources(node)
        self.reading.allow_array(shape, dataset.dtype)
        if dataset.is_virtual:
            values = self._assembled(node, shape, sources, hops)
        else:
            self._check_written(dataset)
            if mapped.is_large(shape, dataset.dtype):
                values = mapped.zeros(shape, dataset.dtype, self.reading.scratch)
                dataset.read_direct(values)
            else:
                values = np.asarray(dataset[()])
        if values.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
            real, imag = (values[name] for name in values.dtype.names)
            values = real.astype(np.result_type(real, np.complex64))
            values.imag = imag
        return values

    def named_files(self, file: Upload) -> set[str]:
        names = set()
        for path, link in self.links(file):
            if isinstance(link, h5py.ExternalLink):
                names.add(link.filename)
            elif isinstance(link, h5py.HardLink):
                names |= {m.file_name for m in self._mappings(self.resolve(self.root(file), path))}
        return {base_name(name) for name in names}

    def _mappings(self, node: Node) -> list[Any]:
        if not isinstance(node.item, h5py.Dataset):
            return []
        if node.key not in self._known_mappings:  # the library copies them all at each request
            mappings = node.item.virtual_sources() if node.item.is_virtual else []
            self._known_mappings[node.key] = mappings
        return self._known_mappings[node.key]

    def _sources(self, node: Node) -> list[tuple[Node, list[Any]]]:
        """In the order of the mappings, with the runs that share a source together."""
        resolved: dict[tuple[str, str], Node] = {}
        runs = []
        for names, run in itertools.groupby(
            self._mappings(node), lambda m: (m.file_name, m.dset_name)
        ):
            mappings = list(run)
            if names not in resolved:
                resolved[names] = self._source(node, mappings[0])
            runs.append((resolved[names], mappings))
        return runs

    def _source(self, node: Node, mapping: Any) -> Node:
        name = mapping.file_name
        root = self.root(node.file) if name == "." else self._sibling(node.file, name)
        return self.resolve(root, mapping.dset_name)

    def _assembled(
        self, node: Node, shape: tuple[int, ...], sources: list[tuple[Node, list[Any]]], hops: int
    ) -> Array:
        if not sources:
            raise self.reading.error(f"{node.item.name} has no sources.", "Send the data files.")
        values = mapped.zeros(shape, node.item.dtype, self.reading.scratch)
        values[...] = node.item.fillvalue
        covered = sum(mapping.vspace.get_select_npoints() for mapping in self._mappings(node))
        self.reading.allow(covered * values.itemsize)
        last_run = {source.key: index for index, (source, _) in enumerate(sources)}
        held: dict[tuple[Upload, int], Array] = {}  # each source is read once
        for index, (source, mappings) in enumerate(sources):
            if source.key not in held:
                held[source.key] = self.read(source, hops + 1)
                self.reading.allow(sum(whole.nbytes for whole in held.values()))
            whole = held.pop(source.key) if last_run[source.key] == index else held[source.key]
            for mapping in mappings:
                chosen, target = whole[_selection(mapping.src_space)], _selection(mapping.vspace)
                if chosen.size != mapping.vspace.get_select_npoints():
                    raise ValueError(f"{source.item.name} is smaller than {node.item.name} says")
                values[target] = chosen.reshape(values[target].shape)
        if unmapped := values.size - covered:
            self.notes.append(f"{unmapped} entries have no source and read {node.item.fillvalue}.")
        return values

    def _check_written(self, dataset: Any) -> None:
        if dataset.size and not dataset.id.get_storage_size():
            cause = f"{dataset.name} was declared, but never written."
            raise self.reading.error(cause, "Send the file once the acquisition has ended.")
        if dataset.chunks:
            self.reading.allow_array(dataset.chunks, dataset.dtype)
            sides = zip(dataset.shape, dataset.chunks, strict=True)
            missing = (
                math.prod(-(-side // chunk) for side, chunk in sides) - dataset.id.get_num_chunks()
            )
            if missing > 0:
                self.notes.append(
                    f"{missing} chunks of {dataset.name} were never written, and read "
                    f"{dataset.fillvalue}."
                )

    @cached_property
    def _siblings(self) -> dict[str, Upload]:
        return {base_name(file.name): file for file in reversed(self.reading.siblings)}

    def _sibling(self, file: Upload, name: str) -> Node:
        if sibling := self._siblings.get(base_name(name)):
            return self.root(sibling)
        raise MissingFileError(
            self.reading.field,
            f"{file.name} is a master file, and its data file {base_name(name)} is missing.",
            "Send the data files along with it, under their own names: as more parts, or "
            "in one zip.",
        )


def _selection(space: Any) -> Any:
    """An index for what a mapping selects: slices where they can say it, which are much quicker."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return ...
    axes = list(zip(*space.get_regular_hyperslab(), strict=True))
    if all(count == 1 for _, _, count, _ in axes):
        return tuple(slice(start, start + block) for start, _, _, block in axes)
    return np.ix_(
        *(
            (start + stride * np.arange(count)[:, None] + np.arange(block)).ravel()
            for start, stride, count, block in axes
        )
    )
