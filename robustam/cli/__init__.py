"""The `robustam` command. Commands import what they need only when they run."""

import argparse
import json
import sys

from robustam import __version__
from robustam.cli import files, jobs, recover, service, simulate
from robustam.cli.arguments import Parser
from robustam.cli.exit_codes import BAD_INPUT, FAILED, INTERRUPTED
from robustam.errors import InputError, ServiceError, printable, problem_document


def parser() -> argparse.ArgumentParser:
    root = Parser(
        prog="robustam",
        description="Robust phase retrieval, from amplitudes that are partly wrong.",
    )
    root.add_argument("--version", action="version", version=f"robustam {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (recover, files, simulate, jobs, service):
        module.add_commands(commands.add_parser)
    return root


def main(arguments: list[str] | None = None) -> int:
    return run(parser().parse_args(arguments))


def run(options: argparse.Namespace) -> int:
    try:
        return int(options.run(options) or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return FAILED
    except (InputError, ServiceError, OSError) as fault:
        error = fault if not isinstance(fault, OSError) else ServiceError(500, f"{fault}.", "")
        print(f"robustam: {printable(str(error), 4000)}", file=sys.stderr)
        if getattr(options, "json", False):
            known = (
                error if getattr(error, "status", 1) else ServiceError(503, error.cause, error.mend)
            )
            print(json.dumps({"error": problem_document(known)}))
        return BAD_INPUT if getattr(error, "status", 422) in (400, 413, 422) else FAILED
