"""`robustam recover`."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustam.cli import arguments
from robustam.cli.exit_codes import GOOD, UNRELIABLE
from robustam.errors import InputError, printable

if TYPE_CHECKING:
    from robustam.result.record import Result

# Repeated from the schema, which is too slow to import for --help.
_OPERATOR_FILES = ("matrix", "phases", "signs", "masks", "probe", "positions")
_OTHER_FILES = (
    "amplitudes",
    "intensities",
    "bad_pixels",
    "good_pixels",
    "dark",
    "flat",
    "initial_estimate",
    "reference",
    "support",
)
_OPTIONS = {
    "method": (str, "robust-am, median-rwf, prox-linear or robust-phasemax"),
    "inner_solver": (str, "admm-lad, admm-lp, subgradient or lp"),
    "initializer": (str, "auto, median-spectral, duchi-ruan or flat"),
    "tolerance": (float, "default 1e-7"),
    "max_iterations": (int, "default 1000"),
    "time_limit": (float, "in seconds, default 600"),
    "seed": (int, "of the starts"),
}
_FIELDS = {
    "batch_axis": (int, "the axis that counts problems"),
    "signal": (str, "real or complex"),
    "saturation": (float, "raw values from here up are clipped"),
    "label": (str, "a name for the job"),
}
_GEOMETRY = {
    "wavelength": 'such as "532 nm"; a bare length is in metres',
    "energy": 'of a photon, such as "8 keV"',
    "voltage": 'for electrons, such as "200 kV"',
    "focus_distance": "from the focus to the sample; implies fresnel",
    "angular_pixel_size": 'such as "0.8 mrad", in place of a distance and a pixel size',
}


def add_commands(add: arguments.AddCommand) -> None:
    parser = add(
        "recover",
        help="recover a signal from files",
        description=(
            "Recover a signal, here or on a server. A FILE may be PATH:DATASET, or a folder "
            "of frames."
        ),
        epilog="Exit status: 0 exact or noisy, 3 unreliable, 2 bad input, 1 any other failure.",
    )
    parser.set_defaults(run=_recover)
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="a whole scan; or a matrix and its amplitudes"
    )
    parser.add_argument(
        "--request", metavar="JSON", help="a request like that of POST /recover, or a file with one"
    )
    add_outputs(parser)
    arguments.add_server(parser, "solve in this process")
    arrays, options = parser.add_argument_group("arrays"), parser.add_argument_group("options")
    for name in (*_OPERATOR_FILES, *_OTHER_FILES):
        arrays.add_argument(f"--{name.replace('_', '-')}", nargs="+", metavar="FILE")
    for name, (kind, meaning) in (_FIELDS | _OPTIONS).items():
        options.add_argument(f"--{name.replace('_', '-')}", type=kind, help=meaning)
    options.add_argument("--nonnegative", action="store_true", help="the signal is real and >= 0")
    options.add_argument("--no-refine", action="store_true", help="the paper's algorithm alone")
    _add_instrument(parser.add_argument_group("instrument").add_argument)


def _add_instrument(add: Callable[..., Any]) -> None:
    add("--propagation", choices=("far-field", "fresnel", "angular-spectrum"))
    for name, meaning in _GEOMETRY.items():
        add(f"--{name.replace('_', '-')}", help=meaning)
    add("--distance", nargs="+", help="from the sample to the detector")
    add("--pixel-size", nargs="+", help="the detector's: one, or of rows and of columns")
    add("--positions-unit", help="pixel, m, mm, um, nm or angstrom")
    add("--position-columns", nargs=2, metavar=("ROW", "COLUMN"), help="names, or numbers from 0")
    add("--raster", nargs=2, type=int, metavar=("ROWS", "COLUMNS"), help="in place of positions")
    add("--step", nargs="+", help='of the raster, such as "50 nm": one, or down and across')
    add("--snake", action="store_true", help="every second row of the raster runs backwards")
    add("--crop", nargs=4, type=int, metavar=("TOP", "BOTTOM", "LEFT", "RIGHT"), help="half-open")
    add("--bin", nargs="+", type=int, help="sum blocks of pixels, after --crop")
    add("--ignore", nargs="+", help="the file's dark, flat, mask, saturation or probe")


def add_outputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("estimate.npy"),
        help="npy, npz, mat, h5, tif, csv, json or png (default: estimate.npy)",
    )
    parser.add_argument("--picture", type=Path, help="default: the output's name, with .png")
    parser.add_argument("--no-picture", action="store_true")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _recover(options: argparse.Namespace) -> int:
    request, progress = _request(options), sys.stderr.isatty()
    check_outputs(options, _input_files(request))
    operator = request.pop("operator")
    if options.server:
        with arguments.client(options) as client:
            job = client.submit(operator, **request)
        print(f"job {job['id']}", file=sys.stderr)
        with arguments.client(options, retry_seconds=120) as client:
            return report(client.result(job["id"], progress=progress), options)
    from robustam.calls.local import recover

    return report(recover(operator, progress=progress, **request), options)


def _request(options: argparse.Namespace) -> dict[str, Any]:
    from robustam.calls.call import File

    request = arguments.read_template(options.request) if options.request else {}
    given, operator = _positional(options.files), request.setdefault("operator", {})
    for name in (*_OPERATOR_FILES, *_OTHER_FILES):
        if getattr(options, name) and name in given and len(given) == 1:
            raise InputError("FILE", f"--{name} is given too.", "Give one of the two.")
        if texts := getattr(options, name) or given.get(name):
            holder = operator if name in _OPERATOR_FILES else request
            reading = holder[name] if isinstance(holder.get(name), dict) else {}
            reading = {key: value for key, value in reading.items() if key not in ("part", "id")}
            holder[name] = File.named(texts, **reading)
    _apply_instrument(options, request)
    request |= {
        name: value
        for name in (*_FIELDS, *_OPTIONS)
        if (value := getattr(options, name)) is not None
    }
    request |= {"nonnegative": True} if options.nonnegative else {}
    return request | ({"refine": False} if options.no_refine else {})


def _positional(texts: list[str]) -> dict[str, list[str]]:
    from robustam.calls.call import side_files

    paths = [Path(text) for text in texts]
    if len(texts) == 1 or any({path, *side_files(path)} >= set(paths) for path in paths):
        return {"intensities": texts}
    if len(texts) > 2:
        mend = "Give a whole scan, or the matrix and the amplitudes, or use the flags."
        raise InputError("FILE", "Expected one file or two files.", mend)
    return {name: [text] for name, text in zip(("matrix", "amplitudes"), texts, strict=False)}


def _apply_instrument(options: argparse.Namespace, request: dict[str, Any]) -> None:
    """The flags override a template, field by field."""

    def flags(*names: str) -> dict[str, Any]:
        values = {name: value for name in names if (value := getattr(options, name))}
        return {n: v[0] if isinstance(v, list) and len(v) == 1 else v for n, v in values.items()}

    def within(name: str) -> dict[str, Any]:
        return operator[name] if isinstance(operator.get(name), dict) else {}

    for name in ("distance", "pixel_size", "step"):  # so that 2 m needs no quotes
        if words := getattr(options, name):
            setattr(options, name, re.split(r"\s+(?=[-+.\d])", " ".join(words).strip()))
    operator = request["operator"]
    operator |= flags("positions_unit", "position_columns")
    if raster := flags("step", "snake") | ({"shape": options.raster} if options.raster else {}):
        operator["raster"] = within("raster") | raster
    if (geometry := flags(*_GEOMETRY, "distance", "pixel_size")) or options.propagation:
        beam = ("wavelength", "energy", "voltage")
        replaced = beam if geometry.keys() & set(beam) else ()
        stated = {n: v for n, v in within("propagation").items() if n not in replaced}
        kind = options.propagation or stated.get("type", options.focus_distance and "fresnel")
        operator["propagation"] = stated | geometry | ({"type": kind} if kind else {})
    request |= flags("bin") | ({"ignore": options.ignore} if options.ignore else {})
    if options.crop:
        request["crop"] = {"rows": options.crop[:2], "columns": options.crop[2:]}


def _input_files(request: dict[str, Any]) -> list[Path]:
    from robustam.calls.call import File

    files = {n: v for n, v in (request["operator"] | request).items() if isinstance(v, File)}
    return [path for name, file in files.items() for path in file.files(name)]


def _picture_path(options: argparse.Namespace) -> Path | None:
    picture: Path = options.picture or options.output.with_suffix(".png")
    return None if options.no_picture or picture == options.output else picture


def check_outputs(options: argparse.Namespace, inputs: Sequence[Path] = ()) -> None:
    """Before the solve, so that its result is not lost to a typing error."""
    from robustam.formats.write import format_named

    format_named(options.output.suffix[1:], "--output")
    if options.picture and options.picture.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(
            "--picture", f"{options.picture} has no picture's suffix.", "Use .png, .pdf or .svg."
        )
    for path in filter(None, (options.output, _picture_path(options))):
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(
                "--output",
                f"{path} is an input, and would be overwritten.",
                "Choose another name with -o or --picture.",
            )
        if not path.parent.is_dir():
            raise InputError(
                "--output", f"The folder {path.parent} does not exist.", "Create it first."
            )


def report(result: "Result", options: argparse.Namespace) -> int:
    result.save(options.output)
    written = {"output": str(options.output)}
    if picture := _picture_path(options):
        result.plot(picture)
        written["picture"] = str(picture)
    if options.json:
        arguments.print_json(result.summary() | written | {"job_id": result.job_id})
    else:
        for warning in result.warnings:
            print(f"note: {printable(warning)}", file=sys.stderr)
        print(f"{describe(result)}\nWrote {' and '.join(written.values())}")
    return UNRELIABLE if result.verdict == "unreliable" else GOOD


def describe(result: "Result") -> str:
    error = result.trace[-1].get("error") if result.trace else None
    return (
        f"{result.verdict}{'' if result.converged else ', not converged'}: "
        f"{result.outlier_fraction:.1%} outliers, noise level {result.noise_level:.2g}, "
        f"{len(result.trace)} iterations in {result.solve_seconds:.2f} s"
        + ("" if error is None else f", error {error:.1e}")
    )
