"""`robustam simulate`."""

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path

from robustam.cli import arguments
from robustam.cli.models import MODELS, mixing
from robustam.cli.models.base import Flag, check_ranges, recover_command

_SEED = Flag("seed", "of the random numbers", type=int, default=0)
_KINDS = {model.name: model for model in MODELS if model.simulation}


def add_commands(add: arguments.AddCommand) -> None:
    parser = add(
        "simulate",
        help="write a test problem with a known answer",
        usage="%(prog)s [KIND] [OUTPUT] [options]",
        description="Write a test problem. `robustam simulate KIND --help` has each kind's flags."
        f"\n\n{arguments.listing(_KINDS.values())}\n\nWith no KIND:",
    )
    kinds = ("matrix", "hadamard", "coded-diffraction")
    operator = Flag("operator", "the model", choices=kinds, default="matrix")
    flags = (operator, *mixing.SIMULATION_FLAGS)
    _fill(parser, "simulated", flags, lambda options: mixing.write(options.operator, options))
    parser.variant = _parser_of_kind


def _parser_of_kind(words: list[str]) -> tuple[arguments.Parser, list[str]] | None:
    """Beside --operator, the first word is a folder whatever its name."""
    model = _KINDS.get(words[0]) if words else None
    if not (model and model.simulation) or any(word.startswith("--operator") for word in words):
        return None
    parser = arguments.Parser(f"robustam simulate {model.name}", description=model.summary)
    _fill(parser, model.simulation.output, model.simulation.flags, model.simulation.write)
    return parser, words[1:]


def _fill(
    parser: argparse.ArgumentParser,
    output: str,
    flags: Iterable[Flag],
    write: Callable[[argparse.Namespace], list[str]],
) -> None:
    def run(options: argparse.Namespace) -> None:
        check_ranges(options, seed=(0, math.inf))
        command = recover_command(write(options))
        print(f"Wrote {options.output}. Solve it with: {command}")

    parser.set_defaults(run=run)
    parser.add_argument(
        "output", nargs="?", type=Path, default=output, metavar="OUTPUT", help=f"default: {output}"
    )
    for flag in (*flags, _SEED):
        flag.add_to(parser.add_argument)
