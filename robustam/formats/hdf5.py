"""The arrays of an HDF5 file, with what its layout says about them."""

from functools import partial

import h5py
import numpy as np

from robustam.errors import InputError
from robustam.formats.base import Decoded, Entry, Reading, Upload, base_name, joined
from robustam.formats.hdf5_links import Files
from robustam.formats.layouts import cxi, emd, fold_slice, hawk, nexus, ptychodus, ptylab, ptypy
from robustam.formats.layouts.base import Layout, Tree
from robustam.formats.measurement import COMPANION_FIELDS, companion, frame_axes

#: The first that recognises a file is taken.
LAYOUTS = [
    module.LAYOUT for module in (cxi, ptylab, ptypy, fold_slice, ptychodus, emd, hawk, nexus)
]


def entries(file: Upload, reading: Reading) -> list[Entry]:
    tree = Tree(Files(reading), file)
    layout = _layout_of(tree)
    found, aliases = _datasets(tree, layout)
    for whole, pieces in layout.pieces(tree).items():
        if whole not in found:
            shapes = [tree.shape(piece) or (-1,) for piece in pieces]
            shape = (sum(shape[0] for shape in shapes), *shapes[0][1:])
            found[whole] = Entry(whole, shape, partial(_load, tree, layout, whole, pieces))
            aliases.update(pieces)
    main = layout.main(tree)
    for path in main:
        if path not in found and tree.shape(path):  # within a group that is itself a link
            found[path] = Entry(path, tree.shape(path), partial(_load, tree, layout, path, [path]))
        if path in found:
            found[path].is_main = True
    wanted = (reading.options.dataset or "").strip("/")
    if not wanted and len(main) == 1 and reading.role in COMPANION_FIELDS:
        # The frames stay unread, and need not even have been sent.
        shape = tuple(abs(side) for side in found[main[0]].shape) if main[0] in found else ()
        scan = Decoded(np.broadcast_to(np.uint8(0), shape if len(shape) > 1 else (1, 1, 1)))
        if layout.describe(tree, main[0], scan) and (part := companion(scan, reading.role)):
            part.layout, part.notes = layout.name, part.notes + tree.notes
            return [Entry("", part.values.shape, lambda: part)]
    return [e for path, e in found.items() if path not in aliases or e.is_main or path == wanted]


def with_frames(uploads: list[Upload], reading: Reading) -> list[Upload]:
    """Of several files, those to read: not a master's data files, nor a scan's side file."""
    files = Files(reading)
    named = {file: files.named_files(file) - {".", base_name(file.name)} for file in uploads}
    referred = set().union(*named.values())
    masters = [file for file in uploads if named[file] and base_name(file.name) not in referred]
    trees = [Tree(files, file) for file in masters or uploads]
    kept = [tree.file for tree in trees if not any(one.is_side_file(tree) for one in LAYOUTS)]
    return kept if masters or len(kept) < len(uploads) else []


def _layout_of(tree: Tree) -> Layout:
    return next(layout for layout in LAYOUTS if layout.recognises(tree))


def _datasets(tree: Tree, layout: Layout) -> tuple[dict[str, Entry], set[str]]:
    """Every numeric dataset by its path, and the paths that only repeat another."""
    files, found, aliases, seen = tree.files, {}, set(), set()
    links = sorted(files.links(tree.file), key=lambda pair: isinstance(pair[1], h5py.SoftLink))
    for path, link in links:
        try:
            node = files.resolve(files.root(tree.file), path)
            if not isinstance(node.item, h5py.Dataset) or not _is_numeric(node.item.dtype):
                continue
            shape = files.shape(node)
            if node.key in seen:
                aliases.add(path)
            seen.add(node.key)
        except InputError:
            shape = (-1,)  # listed all the same, so that choosing it names what is missing
            if isinstance(link, h5py.SoftLink):
                aliases.add(path)
        except KeyError:
            continue  # a dangling link
        found[path] = Entry(path, shape, partial(_load, tree, layout, path, [path]))
    return found, aliases


def _load(tree: Tree, layout: Layout, path: str, pieces: list[str]) -> Decoded:
    files, reading = tree.files, tree.files.reading
    nodes = [files.resolve(files.root(tree.file), piece) for piece in pieces]
    decoded = Decoded(joined(map(files.read, nodes), reading))
    values = decoded.values
    may_be_frames = values.ndim > 1 and values.dtype.kind in "biuf"
    is_chosen_part = reading.options.dataset and reading.role in COMPANION_FIELDS
    if may_be_frames and not is_chosen_part and layout.describe(tree, path, decoded):
        decoded.layout = layout.name
        if decoded.geometry or decoded.extras:
            decoded.axes = frame_axes(values.ndim)
    if unit := tree.unit(pieces[0]):
        decoded.units = [unit]
    decoded.notes += list(dict.fromkeys(tree.notes))
    return decoded


def _is_numeric(dtype: np.dtype[np.generic]) -> bool:
    return dtype.kind in "biufc" or len(dtype.names or ()) == 2
