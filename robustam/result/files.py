"""The formats that hold a whole result. In each, the arrays lie at the top under their names."""

import json
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.lib import format as npy_format

from robustam.errors import InputError
from robustam.formats import viewers
from robustam.formats.earlier_result import VERSION_NAME
from robustam.formats.write import MATLAB_BYTES, write_matlab
from robustam.result.traces import trace_columns
from solvers.runtime.arrays import Array

_VERSION = 1
_TEXTS = ("summary", "request", "versions")


@dataclass
class Contents:
    arrays: dict[str, Array]
    #: With the trace, the versions and the request.
    summary: dict[str, Any]


def _top_of_hdf5(file: Any, contents: Contents) -> None:
    summary = dict(contents.summary)
    file.attrs["format_version"] = _VERSION
    for name, values in contents.arrays.items():
        file.create_dataset(name, data=values, compression=None if name == "estimate" else "gzip")
    for name, column in trace_columns(summary.pop("trace")).items():
        file[f"trace/{name}"] = column
    for name in ("versions", "request"):
        file[name] = json.dumps(summary.pop(name))
    file["summary"] = json.dumps(summary)
    file.attrs.update({k: v for k, v in summary.items() if isinstance(v, str | bool | float)})


def _program(contents: Contents) -> dict[str, str]:
    return {"program": "robustam", "version": contents.summary["versions"].get("robustam", "")}


def _nexus(path: Path, contents: Contents) -> None:
    arrays, pixel_size = contents.arrays, contents.summary["pixel_size"]
    with h5py.File(path, "w") as file:
        _top_of_hdf5(file, contents)
        file.attrs.update(NX_class="NXroot", default="entry")
        entry = viewers.nexus_group(file, "entry", "NXentry")
        entry["title"] = f"robustam: {contents.summary['verdict']}"
        entry.attrs["default"] = viewers.add_nxdata(
            entry, "estimate", arrays["estimate"], pixel_size
        )[-1]
        for name, size in (("probe", pixel_size), ("pupil", None)):
            if name in arrays:
                viewers.add_nxdata(entry, name, arrays[name], size)
        viewers.nexus_group(entry, "process", "NXprocess").update(_program(contents))


def _cxi(path: Path, contents: Contents) -> None:
    pixel_size = contents.summary["pixel_size"]
    with h5py.File(path, "w") as file:
        _top_of_hdf5(file, contents)
        for name, support in (("estimate", contents.arrays.get("support")), ("probe", None)):
            if name in file:
                image = viewers.add_cxi_image(file, file[name], pixel_size, support)
                image.create_group("process_1").update(_program(contents))


def _variables(contents: Contents) -> dict[str, Any]:
    """MATLAB changes shapes and types, so the summary keeps them."""
    kinds = {name: [values.shape, values.dtype.name] for name, values in contents.arrays.items()}
    summary, pixel_size = contents.summary | {"arrays": kinds}, contents.summary["pixel_size"]
    variables = {VERSION_NAME: _VERSION, "verdict": summary["verdict"]}
    variables |= {"pixel_size": pixel_size} if pixel_size else {}
    return contents.arrays | variables | {"summary": json.dumps(summary)}


def _npz(path: Path, contents: Contents) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in _variables(contents).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy_format.write_array(member, np.asarray(value), allow_pickle=False)


def _mat(path: Path, contents: Contents) -> None:
    fitting = {
        name: values
        for name, values in contents.arrays.items()
        if name == "estimate" or values.nbytes < MATLAB_BYTES
    }
    write_matlab(path, _variables(Contents(fitting, contents.summary)), compressed=True)


WRITERS = {"hdf5": _nexus, "cxi": _cxi, "npz": _npz, "mat": _mat}


def read(path: Path, names: tuple[str, ...]) -> Contents:
    with path.open("rb") as file:
        head = file.read(6)
    reader = {b"\x89H": _from_hdf5, b"PK": _from_npz, b"MA": _from_mat}.get(head[:2])
    try:
        version, contents = reader(path, names) if reader else (0, None)
    except Exception:  # the libraries fail on other files with exceptions of every kind
        version, contents = 0, None
    if version > _VERSION:
        cause = f"{path.name} has the format {version}, which is newer than this robustam."
        raise InputError("path", cause, "Upgrade robustam.")
    if not contents or not {"estimate", "outliers"} <= contents.arrays.keys():
        cause = f"{path.name} holds no whole result, or is damaged."
        raise InputError("path", cause, "Save results as .h5, .cxi, .npz or .mat to load them.")
    return contents


def _from_hdf5(path: Path, names: tuple[str, ...]) -> tuple[int, Contents | None]:
    with h5py.File(path) as file:
        if (version := int(file.attrs["format_version"])) > _VERSION:
            return version, None
        texts = {name: json.loads(file[name][()]) for name in _TEXTS}
        columns = {
            name: (column.asstr() if column.dtype == object else column)[()].tolist()
            for name, column in file["trace"].items()
        }
        arrays = {name: file[name][()] for name in names if name in file}
    trace = [
        {
            name: value
            for name, value in zip(columns, row, strict=True)
            if not (isinstance(value, float) and math.isnan(value))
        }
        for row in zip(*columns.values(), strict=True)
    ]
    return version, Contents(arrays, texts.pop("summary") | texts | {"trace": trace})


def _from_npz(path: Path, names: tuple[str, ...]) -> tuple[int, Contents | None]:
    with path.open("rb") as file:
        return _from_variables(np.load(file, allow_pickle=False), names)


def _from_mat(path: Path, names: tuple[str, ...]) -> tuple[int, Contents | None]:
    from scipy.io import loadmat

    return _from_variables(loadmat(path, appendmat=False), names)


def _from_variables(variables: Any, names: tuple[str, ...]) -> tuple[int, Contents | None]:
    if (version := variables[VERSION_NAME].item()) > _VERSION:
        return version, None
    summary = json.loads(variables["summary"].item())
    arrays = {
        name: variables[name].astype(dtype, copy=False).reshape(shape)
        for name, (shape, dtype) in summary["arrays"].items()
        if name in names
    }
    return version, Contents(arrays, summary)
