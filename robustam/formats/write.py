"""Writing arrays in the formats that people work with."""

import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from robustam.errors import InputError, TooLargeError
from robustam.formats import pictures, viewers
from robustam.schema.inline import to_json
from solvers.runtime.arrays import Array

MATLAB_BYTES = (1 << 31) - 1024
_MOST_TEXT_ENTRIES = 1 << 24
_ENTRIES_AT_ONCE = 1 << 14


def _npy(path: Path, name: str, values: Array) -> None:
    with path.open("wb") as file:
        np.save(file, values)


def _npz(path: Path, name: str, values: Any) -> None:
    with path.open("wb") as file:
        if sparse.issparse(values):
            sparse.save_npz(file, values)
        else:
            np.savez(file, **{name: values})


def _mat(path: Path, name: str, values: Any) -> None:
    write_matlab(path, {name: values})


def write_matlab(path: Path, variables: dict[str, Any], compressed: bool = False) -> None:
    from scipy.io import savemat

    if any(getattr(values, "nbytes", 0) >= MATLAB_BYTES for values in variables.values()):
        raise TooLargeError("format", "A MATLAB v5 file holds 2 GB at most.", "Ask for hdf5.")
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column", do_compression=compressed)


def _hdf5(path: Path, name: str, values: Array) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file[name] = values


def _cxi(path: Path, name: str, values: Array) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.update({"cxi_version": 160, "entry_1/data_1/data": values})


def _tiff(path: Path, name: str, values: Array) -> None:
    import tifffile

    values = values.view(np.uint8) if values.dtype == bool else values
    tifffile.imwrite(path, np.atleast_2d(values), photometric="minisblack")


def _csv(path: Path, name: str, values: Array) -> None:
    """Only numbers, so nothing in it can be a spreadsheet formula. Stacks go row under row."""
    table = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    if values.dtype.kind == "c":
        pairs = np.ascontiguousarray(table, complex).view(float)
        np.savetxt(path, pairs, fmt=",".join(["%.17g%+.17gj"] * table.shape[1]))
    else:
        np.savetxt(path, table, fmt="%d" if values.dtype.kind in "biu" else "%.17g", delimiter=",")


def _json(path: Path, name: str, values: Array) -> None:
    with path.open("w") as file:
        if values.dtype.kind != "c":
            file.writelines(_json_pieces(values))
            return
        for opening, part in (('{"real": ', values.real), (', "imag": ', values.imag)):
            file.writelines(itertools.chain([opening], _json_pieces(part)))
        file.write("}")


def _json_pieces(values: Array) -> Iterator[str]:
    """A little at a time: one long call would hold the GIL, and stall every other request."""
    if values.size <= _ENTRIES_AT_ONCE:
        yield json.dumps(to_json(values))
        return
    rows = _ENTRIES_AT_ONCE // values[0].size
    for first in range(0, len(values), rows or 1):
        yield ", " if first else "["
        yield from (
            [json.dumps(to_json(values[first : first + rows]))[1:-1]]
            if rows
            else _json_pieces(values[first])
        )
    yield "]"


def _png(path: Path, name: str, values: Array) -> None:
    view = "magnitude" if values.dtype.kind == "c" else "real"
    path.write_bytes(pictures.png_bytes(*pictures.viewed(values, view), "gray"))


#: Format, its media type, its file suffix, and its writer.
WRITERS: dict[str, tuple[str, str, Callable[..., None]]] = {
    "npy": ("application/x-npy", "npy", _npy),
    "npz": ("application/x-npz", "npz", _npz),
    "mat": ("application/x-matlab-data", "mat", _mat),
    "hdf5": ("application/x-hdf5", "h5", _hdf5),
    "cxi": ("application/x-cxi", "cxi", _cxi),
    "tiff": ("image/tiff", "tif", _tiff),
    "imagej": ("image/tiff", "tif", viewers.write_imagej),
    "csv": ("text/csv", "csv", _csv),
    "json": ("application/json", "json", _json),
    "png": ("image/png", "png", _png),
}
_ALIASES = {
    "h5": "hdf5",
    "hdf": "hdf5",
    "nxs": "hdf5",
    "nexus": "hdf5",
    "fiji": "imagej",
    "tif": "tiff",
}


def format_named(name: str, field: str = "format") -> str:
    known = _ALIASES.get(name.lower(), name.lower())
    if known not in WRITERS:
        raise InputError(field, f'"{name[:50]}" is no known format.', f"Use {', '.join(WRITERS)}.")
    return known


def write_array(
    path: Path, name: str, values: Any, format_name: str, pixel_size: viewers.PixelSize = None
) -> None:
    entries = np.prod(values.shape, dtype=float)
    densifies = sparse.issparse(values) and format_name not in ("npz", "mat")
    if entries > _MOST_TEXT_ENTRIES and (densifies or format_name in ("csv", "json")):
        cause = f"An array of shape {values.shape} is too large for {format_name}."
        raise TooLargeError("format", cause, "Ask for npz.")
    if not entries and format_name in ("png", "tiff", "imagej", "csv"):
        raise InputError("format", "The array is empty.", "Ask for npy.")
    scale = {"pixel_size": pixel_size} if format_name == "imagej" else {}
    WRITERS[format_name][2](path, name, values.toarray() if densifies else values, **scale)
