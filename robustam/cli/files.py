"""`robustam inspect` and `robustam simulate`."""

import argparse
import json
import shlex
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

    parser = add("simulate", help="write a test problem with a known answer")
    parser.set_defaults(run=_simulate)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("simulated"), metavar="FOLDER")
    parser.add_argument(
        "--operator", choices=("matrix", "hadamard", "coded-diffraction"), default="matrix"
    )
    parser.add_argument(
        "--size", type=int, default=64, help="unknowns, or the side of an image (default: 64)"
    )
    parser.add_argument(
        "--ratio", type=float, default=8, help="measurements for each unknown (default: 8)"
    )
    parser.add_argument(
        "--outliers", type=float, default=0.25, help="their fraction (default: 0.25)"
    )
    parser.add_argument(
        "--model", choices=("zero", "cauchy", "uniform", "shuffle", "decoy"), default="shuffle"
    )
    parser.add_argument("--noise", type=float, default=0, help="relative to the amplitudes")
    parser.add_argument("--complex", action="store_true", help="for a matrix")
    parser.add_argument("--seed", type=int, default=0)


def _inspect(options: argparse.Namespace) -> None:
    from robustam.calls.call import File
    from robustam.formats.base import Reading, Upload
    from robustam.formats.read import list_arrays, read_array
    from robustam.schema.request import ReadOptions, validated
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


def _simulate(options: argparse.Namespace) -> None:
    import numpy as np

    from robustam.simulate import simulated_request

    if not (
        options.size > 0 and options.ratio >= 1 and 0 <= options.outliers <= 1 and options.seed >= 0
    ):
        raise InputError(
            "simulate",
            "A value is out of range.",
            "Use size > 0, ratio >= 1, outliers from 0 to 1 and seed >= 0.",
        )
    names = ("operator", "size", "ratio", "outliers", "model", "noise", "complex", "seed")
    request = simulated_request(*(getattr(options, name) for name in names))
    options.folder.mkdir(parents=True, exist_ok=True)
    for holder in (request["operator"], request):
        for name, value in holder.items():
            if isinstance(value, np.ndarray):
                np.save(options.folder / f"{name}.npy", value)
                holder[name] = f"{name}.npy"
    (path := options.folder / "request.json").write_text(json.dumps(request, indent=2) + "\n")
    print(
        f"Wrote {options.folder}. Solve it with: robustam recover --request "
        f"{shlex.quote(str(path))}"
    )
