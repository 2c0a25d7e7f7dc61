"""HDF5, NeXus and CXI."""

import re
from functools import partial

import h5py
import numpy as np

from robustam.errors import InputError
from robustam.formats import cxi
from robustam.formats.base import Decoded, Entry, Reading, Upload, natural_key
from robustam.formats.hdf5_links import Files, Node

_CONVENTIONAL = ("entry_1/data_1/data", "entry/data/data", "entry_1/instrument_1/detector_1/data")
_NUMBERED = re.compile(r"(.*/data)_\d{6}")


def entries(file: Upload, reading: Reading) -> list[Entry]:
    files = Files(reading)
    root = files.root(file)
    found: dict[str, Entry] = {}
    aliases: set[str] = set()
    signals: list[str] = []

    def load(paths: list[str]) -> Decoded:
        nodes = [files.resolve(root, path) for path in paths]
        stacks = []
        for node in nodes:
            stacks.append(files.read(node))
            reading.allow(sum(stack.nbytes for stack in stacks))
        decoded = Decoded(np.concatenate(stacks) if stacks[1:] else stacks[0], notes=files.notes)
        cxi.add_scan(decoded, files, root, paths[0])
        return decoded

    seen: set[tuple[Upload, int]] = set()
    for path, link in sorted(
        files.links(file), key=lambda pair: isinstance(pair[1], h5py.SoftLink)
    ):
        try:
            node = files.resolve(root, path)
            if isinstance(node.item, h5py.Group):
                signals += _signal_of(node, path)
            if not isinstance(node.item, h5py.Dataset) or not _is_numeric(node.item.dtype):
                continue
            shape = files.shape(node)
            if (node.file, hash(node.item.id)) in seen:
                aliases.add(path)
            seen.add((node.file, hash(node.item.id)))
        except InputError:
            shape = (-1,)  # listed all the same, so that choosing it names what is missing
            if isinstance(link, h5py.SoftLink):
                aliases.add(path)
        except KeyError:
            continue  # a dangling link
        found[path] = Entry(path, shape, partial(load, [path]))

    for stem in {match[1] for path in found if (match := _NUMBERED.fullmatch(path))} - found.keys():
        paths = sorted(
            (p for p in found if p.startswith(f"{stem}_") and _NUMBERED.fullmatch(p)),
            key=natural_key,
        )
        shapes = [found[path].shape or (1,) for path in paths]
        found[stem] = Entry(stem, (sum(s[0] for s in shapes), *shapes[0][1:]), partial(load, paths))
        aliases.update(paths)
    conventional = next((path for path in _CONVENTIONAL if path in found), None)
    several_scans = any(path.startswith("entry_2/") for path in found)
    main = (
        []
        if several_scans
        else [conventional]
        if conventional
        else [p for p in signals if p in found]
    )
    for path in main:
        found[path].is_main = True
    wanted = (reading.options.dataset or "").strip("/")
    return [e for path, e in found.items() if path not in aliases or e.is_main or path == wanted]


def _is_numeric(dtype: np.dtype[np.generic]) -> bool:
    return dtype.kind in "biufc" or len(dtype.names or ()) == 2


def _signal_of(group: Node, path: str) -> list[str]:
    """NeXus marks the data of a group in its attribute `signal`."""
    signal = group.item.attrs.get("signal")
    signal = signal.decode(errors="replace") if isinstance(signal, bytes) else signal
    return [f"{path}/{signal}"] if isinstance(signal, str) else []
