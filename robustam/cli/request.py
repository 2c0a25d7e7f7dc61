"""From the flags of `robustam recover` to a request. They override a template, field by field."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from robustam.cli import arguments
from robustam.cli.models import MODELS
from robustam.cli.models.base import Fields, Flag, Model, file_flag, files, fill, one_or_several
from robustam.errors import InputError


def _number_or_files(texts: list[str]) -> Any:
    try:
        return float(texts[0]) if len(texts) == 1 and not Path(texts[0]).exists() else files(texts)
    except ValueError:
        return files(texts)


def _crop(edges: list[int]) -> Fields:
    return {"rows": edges[:2], "columns": edges[2:]}


#: The flags of every model, under their headings.
COMMON = {
    "measurements": (
        file_flag("intensities", "what a detector counts"),
        file_flag("amplitudes", "or their square roots"),
        file_flag("bad_pixels", "a mask, true where a reading is not to be used"),
        file_flag("good_pixels", "or true where it is"),
        Flag("dark", "to subtract: frames, or a number", None, _number_or_files, nargs="+"),
        Flag("flat", "to divide by: frames, or a number", None, _number_or_files, nargs="+"),
        Flag("saturation", "raw values from here up are clipped", type=float),
        Flag(
            "crop",
            "each frame, up to but without BOTTOM and RIGHT",
            convert=_crop,
            nargs=4,
            type=int,
            metavar=("TOP", "BOTTOM", "LEFT", "RIGHT"),
        ),
        Flag(
            "bin", "sum blocks of pixels, after --crop", None, one_or_several, nargs="+", type=int
        ),
        Flag("ignore", "the file's dark, flat, mask, saturation, probe or pupil", nargs="+"),
        Flag("batch_axis", "the axis that counts problems", type=int),
        Flag("frame_axis", "the axis that counts frames: 0 or -1", type=int),
    ),
    "what is known of the sample": (
        Flag("signal", "real or complex"),
        Flag("nonnegative", "it is real, and nowhere below zero", action="store_true"),
        file_flag("support", "true where it may lie"),
        file_flag("initial_estimate", "a start, such as an earlier result's file"),
        file_flag("reference", "the truth, to report the error; the solver never sees it"),
    ),
    "solver": (
        Flag("time_limit", "in seconds, default 600", type=float),
        Flag("max_iterations", "default 1000", type=int),
        Flag("tolerance", "default 1e-7", type=float),
        Flag("seed", "of the starts", type=int),
        Flag("method", "robust-am, median-rwf, prox-linear or robust-phasemax"),
        Flag("inner_solver", "admm-lad, admm-lp, subgradient or lp"),
        Flag("initializer", "auto, median-spectral, duchi-ruan or flat"),
        Flag(
            "no_refine", "the paper's algorithm alone", "refine", action="store_const", const=False
        ),
        Flag("label", "a name for the job"),
    ),
}


def request_of(options: argparse.Namespace) -> Fields:
    if options.mask:
        raise InputError(
            "--mask",
            "It could mean several things.",
            "A detector's mask is --bad-pixels (true where bad) or --good-pixels. --masks are "
            "those of coded diffraction, and --support is the sample's.",
        )
    request = arguments.read_template(options.request) if options.request else {}
    operator = request.setdefault("operator", {})
    _take_positional(options, request)
    models = _possible_models(options, operator.get("type"))
    if len(models) == 1:
        operator["type"] = models[0].type
    models[0].prepare(options, operator)
    fill(operator, models[0].flags, options)
    fill(request, (flag for flags in COMMON.values() for flag in flags), options)
    return request


def _possible_models(options: argparse.Namespace, stated: Any) -> Sequence[Model]:
    """Those that have every flag given. Among several, the files decide."""
    if options.model:
        return [options.model]
    given = {f.name: f.text for model in MODELS for f in model.flags if f.is_given(options)}
    named = [model for model in MODELS if model.type == stated]
    models = [m for m in named or MODELS if given.keys() <= {flag.name for flag in m.flags}]
    if not models:
        whose = f"The model {named[0].name} does not take" if named else "No model takes"
        cause = f"{whose} {' with '.join(given.values())}."
        raise InputError("--model", cause, "See `robustam recover --model NAME --help`.")
    return models


def _take_positional(options: argparse.Namespace, request: Fields) -> None:
    """Each FILE stands for a flag."""
    from robustam.calls.call import side_files

    texts, paths, given = options.files, list(map(Path, options.files)), vars(options)
    is_one = len(texts) == 1 or any({path, *side_files(path)} >= set(paths) for path in paths)
    if is_one:
        is_measured = any(given[name] or name in request for name in ("amplitudes", "intensities"))
        has_operator = request["operator"] or given.get("matrix") or "matrix" not in given
        meant = {"matrix" if is_measured and not has_operator else "intensities": texts}
    elif len(texts) > 2:
        mend = "Give a whole scan, or the matrix and the amplitudes, or use the flags."
        raise InputError("FILE", "Expected one file or two files.", mend)
    else:
        meant = {name: [text] for name, text in zip(("matrix", "amplitudes"), texts, strict=False)}
    for name, value in meant.items():
        if name not in given:
            raise InputError("FILE", "This model takes one file.", "Give the others by flags.")
        if given[name] and is_one:
            raise InputError("FILE", f"--{name} is given too.", "Give one of the two.")
        given[name] = given[name] or value
