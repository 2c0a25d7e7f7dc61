"""`robustam recover`."""

import argparse
import itertools
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustam.cli import arguments
from robustam.cli.exit_codes import GOOD, UNRELIABLE
from robustam.cli.models import MODELS
from robustam.cli.models.base import Model
from robustam.cli.request import COMMON, request_of
from robustam.errors import InputError, printable

if TYPE_CHECKING:
    from robustam.result.record import Result

_STATUS = "Exit status: 0 exact or noisy, 3 unreliable, 2 bad input, 1 any other failure."
_FILES = "A FILE may be PATH:DATASET, or a folder of frames."
_AFTER_INTERRUPT = {
    "fetch": "wait for its result",
    "stop": "end it now, and keep its estimate",
    "cancel": "discard it",
}
_NAMES = {name: model for model in reversed(MODELS) for name in (model.type, model.name)}


def add_commands(add: arguments.AddCommand) -> None:
    parser = add(
        "recover",
        help="recover a signal from files",
        description=f"Recover a signal, here or on a server.\n{_FILES}\n\nThe model follows from "
        "the files and flags, or from --model.\n`robustam recover --model NAME --help` has each "
        f"one's flags.\n\n{arguments.listing(MODELS)}",
    )
    _add_flags(parser, None)
    parser.variant = _parser_of_model


def _parser_of_model(words: list[str]) -> tuple[arguments.Parser, list[str]] | None:
    pieces = [piece for word in words for piece in word.split("=", 1)]
    names = [name for flag, name in itertools.pairwise(pieces) if flag == "--model"]
    if not (model := _NAMES.get(names[-1]) if names else None):
        return None
    parser = arguments.Parser(
        f"robustam recover --model {model.name}",
        description=f"{model.summary}\n\n  robustam recover {model.example}\n\n{_FILES}",
    )
    _add_flags(parser, model)
    return parser, words


def _model_named(name: str) -> Model:
    if name not in _NAMES:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(m.name for m in MODELS)}")
    return _NAMES[name]


def _add_flags(parser: argparse.ArgumentParser, model: Model | None) -> None:
    """With no model, the flags of all are taken, and the help leaves them to each model's."""
    parser.usage, parser.epilog = "%(prog)s [FILE ...] [options]", _STATUS
    parser.set_defaults(run=_recover)
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="the frames; or a matrix and its amplitudes"
    )
    parser.add_argument("--model", type=_model_named, metavar="NAME", help="what was measured")
    parser.add_argument(
        "--request", metavar="JSON", help="a request like that of POST /recover, or a file with one"
    )
    add_outputs(parser)
    arguments.add_server(parser, "solve in this process")
    # Or argparse would take it as short for --masks.
    parser.add_argument("--mask", nargs="+", help=argparse.SUPPRESS)
    own = {model.name: model.flags} if model else {}
    for heading, flags in (own | COMMON).items():
        group = parser.add_argument_group(heading)
        for flag in flags:
            flag.add_to(group.add_argument)
    firsts = {flag.name: flag for one in reversed(MODELS) for flag in one.flags}
    for flag in () if model else firsts.values():
        parser.add_argument(flag.text, default=None, **flag.parsing).help = argparse.SUPPRESS


def add_outputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("estimate.npy"),
        help="h5, cxi, npz or mat for the whole result; npy, tif, csv, json or png for the "
        "estimate alone (default: estimate.npy)",
    )
    parser.add_argument("--format", help="in place of the suffix's; imagej is a TIFF for Fiji")
    parser.add_argument("--picture", type=Path, help="default: the output's name, with .png")
    parser.add_argument("--no-picture", action="store_true")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _recover(options: argparse.Namespace) -> int:
    request, progress = request_of(options), sys.stderr.isatty()
    check_outputs(options, _input_files(request))
    operator = request.pop("operator")
    if options.server:
        unsure = "The job may not have arrived. `robustam jobs` lists those that have."
        with arguments.client(options) as client, _on_interrupt(unsure):
            job = client.submit(operator, progress=progress, **request)
        print(f"job {job['id']}", file=sys.stderr)
        return fetch(job["id"], options, retry_seconds=120)
    from robustam.calls.local import recover

    return report(recover(operator, progress=progress, **request), options)


def fetch(job_id: str, options: argparse.Namespace, retry_seconds: float = 3) -> int:
    """Wait for a job, and write its result."""
    server = ["--server", options.server] if options.server else []
    commands = (
        f"  {shlex.join(['robustam', 'jobs', action, job_id, *server])}  # {meaning}"
        for action, meaning in _AFTER_INTERRUPT.items()
    )
    with (
        _on_interrupt("\n".join([f"Job {job_id} goes on at the server.", *commands])),
        arguments.client(options, retry_seconds) as client,
    ):
        result = client.result(job_id, progress=sys.stderr.isatty())
    return report(result, options)


@contextmanager
def _on_interrupt(message: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(f"\n{message}", file=sys.stderr)
        raise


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

    flag = "--format" if options.format else "--output"
    format_named(options.format or options.output.suffix[1:], flag)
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
    result.save(options.output, options.format)
    is_tiff = not options.format and options.output.suffix.lower() in (".tif", ".tiff")
    if is_tiff and result.estimate.dtype.kind == "c":
        print(
            "note: Fiji opens no complex TIFF. For one that it does, add --format imagej.",
            file=sys.stderr,
        )
    written = {"output": str(options.output)}
    if picture := _picture_path(options):
        result.plot(picture)
        written["picture"] = str(picture)
    if options.json:
        arguments.print_json(result.summary() | written | {"job_id": result.job_id})
    else:
        for warning in result.warnings:
            print(f"note: {printable(warning)}", file=sys.stderr)
        print(f"{result.headline()}\nWrote {' and '.join(written.values())}")
    return UNRELIABLE if result.verdict == "unreliable" else GOOD
