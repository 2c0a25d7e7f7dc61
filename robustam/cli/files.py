"""`robustam inspect`."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from robustam.cli import arguments
from robustam.errors import InputError, printable


def add_commands(add: arguments.AddCommand) -> None:
    parser = add("inspect", help="show how a file is read")
    parser.set_defaults(run=_inspect)
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="PATH or PATH:DATASET; several are stacked"
    )
    for name in ("dataset", "dtype", "offset", "separator", "decimal", "encoding"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--shape", nargs="+", type=int, help="of raw binary")
    parser.add_argument("--json", action="store_true")


def _inspect(options: argparse.Namespace) -> None:
    import numpy as np

    from robustam.calls.call import File
    from robustam.formats.base import Reading, Upload
    from robustam.formats.read import list_arrays, read_array
    from robustam.schema.fields import ReadOptions
    from robustam.schema.units import length_text
    from robustam.schema.validation import validated
    from robustam.settings import Limits

    file = File.named(options.files)
    flags = {name: value for name in ReadOptions.model_fields if (value := vars(options).get(name))}
    chosen = file.reading | flags
    uploads = [Upload(path, path.name) for path in file.files("file")]
    with tempfile.TemporaryDirectory() as scratch:

        def reading() -> Reading:
            return Reading("file", validated(ReadOptions, chosen), Limits(), Path(scratch))

        listed = dict(list_arrays(uploads, reading()))
        try:
            decoded = read_array(uploads, reading())
            found = decoded.info().model_dump(exclude_defaults=True) | _statistics(decoded.values)
        except InputError as error:
            if "holds several arrays" not in error.cause:
                raise
            found = {}
    if len(listed) > 1:
        found["arrays"] = listed
    if options.json:
        return arguments.print_json(found)
    for name in found.get("geometry", {}).keys() & {"wavelength", "distance", "pixel_size"}:
        found["geometry"][name] = ", ".join(map(length_text, np.ravel(found["geometry"][name])))
    for name, value in found.items():
        lines = (
            [f"{k}: {v}" for k, v in value.items()]
            if isinstance(value, dict)
            else value
            if name == "notes"
            else [value]
        )
        for index, line in enumerate(lines):
            print(f"{'' if index else name:10} {printable(str(line))}")


def _statistics(values: Any) -> dict[str, Any]:
    import numpy as np

    entries = values.data if hasattr(values, "nnz") else values
    finite = entries[np.isfinite(entries)]
    total = finite.sum(dtype=np.result_type(finite, float)).item()
    sizes = np.abs(finite) if finite.dtype.kind == "c" else finite
    return {
        "sum": str(total) if isinstance(total, complex) else total,
        "range": [sizes.min().item(), sizes.max().item()] if sizes.size else None,
        "not finite": int(entries.size - finite.size),
    }
