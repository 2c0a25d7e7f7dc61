"""The arguments that `recover` and `Client.recover` share, turned into a request."""

import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from robustam.errors import InputError
from robustam.schema.request import (
    MEASURED_FIELDS,
    OPERATOR_ARRAY_FIELDS,
    TOP_ARRAY_FIELDS,
    SolverOptions,
    field_path,
)

_SIDE_FILES = {
    r"(.*)_master\.h5": "{}_data_[0-9]*.h5",  # Eiger
    r"(.*)_dp\.(hdf5|h5)": "{}_para.{}",  # fold_slice
    r"diffraction\.h5": "product.h5",  # Ptychodus
    r"(.*\.ptyd)": "{}.part[0-9]*",  # ptypy
    r"(.*)\.mib": "{}.hdr",  # Merlin
}


class File:
    """Files for an array field, with how to read them: `File("scan.mat", dataset="B")`.

    Several files, or a folder, are stacked as frames.
    """

    def __init__(self, *paths: str | os.PathLike[str], **reading: Any) -> None:
        self.paths, self.reading = [Path(path) for path in paths], reading

    @classmethod
    def named(cls, texts: Sequence[str | os.PathLike[str]], **reading: Any) -> "File":
        """Each is PATH or PATH:DATASET. A dataset on the first alone holds for all."""
        paths, datasets = zip(
            *(path_and_dataset(t) if isinstance(t, str) else (t, None) for t in texts), strict=True
        )
        if set(datasets[1:]) - {None} and len(set(datasets)) > 1:
            return cls(*paths, **reading | {"dataset": None, "datasets": list(datasets)})
        return cls(*paths, **reading | ({"dataset": datasets[0]} if datasets[0] else {}))

    def files(self, field: str) -> list[Path]:
        found = []
        for path in self.paths:
            if not path.exists():
                raise InputError(field, f"{path} does not exist.", "Check the path.")
            members = sorted(path.iterdir()) if path.is_dir() else []
            found += (
                [m for m in members if m.is_file() and m.name[0] != "."]
                if path.is_dir()
                else [path]
            )
        if not found:
            raise InputError(
                field, "There is no file to read.", "Name a file, or a folder of frames."
            )
        if (
            len(found) == 1
            and field in (*MEASURED_FIELDS, "file")
            and "datasets" not in self.reading
        ):
            found += side_files(found[0])
        return found


def side_files(path: Path) -> list[Path]:
    """The files that belong with this one by their names, and lie beside it."""
    for name, others in _SIDE_FILES.items():
        if match := re.fullmatch(name, path.name):
            pattern = others.format(*map(glob.escape, match.groups()))
            return sorted(other for other in path.parent.glob(pattern) if other.is_file())
    return []


def path_and_dataset(text: str) -> tuple[Path, str | None]:
    """PATH, or PATH:DATASET."""
    path, _, dataset = text.rpartition(":")
    return (Path(text), None) if not path or Path(text).exists() else (Path(path), dataset)


def as_file(value: Any) -> File | None:
    if isinstance(value, str):
        return File.named([value])
    if isinstance(value, os.PathLike):
        return File(value)
    if (
        isinstance(value, Sequence)
        and value
        and all(isinstance(v, str | os.PathLike) for v in value)
    ):
        return File.named(value)
    return value if isinstance(value, File) else None


def request_body(
    operator: Any, amplitudes: Any, fields: dict[str, Any], encode: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """Solver options may stand beside the other fields. `encode` gives each array's reference."""
    body = {
        name: value
        for name, value in (fields | {"amplitudes": amplitudes}).items()
        if value is not None
    }
    options = {name: body.pop(name) for name in SolverOptions.model_fields if name in body}
    body["options"] = dict(body.get("options", {})) | options
    is_spec = isinstance(operator, dict) and not {"id", "job", "real", "values"} & operator.keys()
    if not is_spec and not body.keys() & set(MEASURED_FIELDS) and as_file(operator):
        body["intensities"], operator = operator, None  # a whole scan
    if operator is None:
        operator, is_spec = {}, True
    spec = body["operator"] = dict(operator) if is_spec else {"type": "matrix", "matrix": operator}
    for holder, names in ((spec, OPERATOR_ARRAY_FIELDS), (body, TOP_ARRAY_FIELDS)):
        for name in names:
            value = holder.get(name)
            if isinstance(value, dict):
                holder[name] = {"id": value["id"]} if "id" in value else value
            elif value is not None:
                holder[name] = encode(name, value)
    return body


def numeric(name: str, value: Any) -> Any:
    """An array from anything array-like. Masked entries become "not measured"."""
    import numpy as np

    from robustam.schema.inline import from_json

    if hasattr(value, "nnz"):
        from scipy import sparse

        return sparse.csr_array(value)
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.result_type(value, float)), np.nan)
    if isinstance(value, list | tuple):
        return from_json(list(value), field_path(name))
    values = np.asarray(value)
    if values.dtype.kind not in "biufc":
        raise InputError(
            field_path(name), f"It holds {values.dtype}, not numbers.", "Send an array or a path."
        )
    return values
