"""Arguments that several commands share."""

import argparse
import difflib
import json
import re
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustam.cli.models.base import Model
from robustam.errors import InputError

if TYPE_CHECKING:
    from robustam.client.session import Client


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, **more: Any) -> None:
        super().__init__(prog, formatter_class=_Formatter, **more)
        #: Given a command's words, it may hand them to another parser: that of one model.
        self.variant: Callable[[list[str]], tuple[Parser, list[str]] | None] = lambda words: None
        # argparse would take -1e-6 and -2um for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if chosen := self.variant(list(args or ())):
            return chosen[0].parse_known_args(chosen[1], namespace)
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:  # here, where the command's own flags are known
            close = difflib.get_close_matches(unknown[0], self._option_string_actions, 1, 0.75)
            hint = f"Did you mean {close[0]}? " if close else ""
            self.error(
                f"unrecognized arguments: {' '.join(unknown)}. {hint}See {self.prog} --help."
            )
        return options, unknown


class _Formatter(argparse.HelpFormatter):
    """Wraps a description line by line, so that it can hold a list."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return "\n".join(
            line if line.startswith(" ") else textwrap.fill(line, width)
            for line in text.splitlines()
        )


AddCommand = Callable[..., Parser]


def listing(models: Iterable[Model]) -> str:
    return "\n".join(f"  {model.name:21} {model.summary}" for model in models)


def add_server(
    parser: argparse.ArgumentParser, default: str = "ROBUSTAM_URL or http://127.0.0.1:8000"
) -> None:
    parser.add_argument("--server", "--url", metavar="URL", help=f"default: {default}")
    parser.add_argument(
        "--api-key", metavar="KEY", help="default: ROBUSTAM_API_KEY, which is safer"
    )


def client(options: argparse.Namespace, retry_seconds: float = 3) -> "Client":
    from robustam.client.session import Client

    return Client(options.server, options.api_key, retry_seconds)


def read_template(text: str) -> dict[str, Any]:
    """JSON, or a file of it. An array is a path or {"file": ...}, relative to that file."""
    from robustam.calls.call import File, as_file
    from robustam.schema.json_text import parse_json
    from robustam.schema.request import OPERATOR_ARRAY_FIELDS, TOP_ARRAY_FIELDS

    is_json = text.lstrip().startswith("{")
    if not is_json and not Path(text).is_file():
        raise InputError(
            "request", f"{text} does not exist.", "Give a JSON file, or the JSON itself."
        )
    folder = Path() if is_json else Path(text).parent
    request = parse_json(text if is_json else Path(text).read_bytes(), "request", 32)
    if not isinstance(request, dict) or not all(
        isinstance(request.get(k, {}), dict) for k in ("operator", "options")
    ):
        raise InputError(
            "request", "It is not an object like the body of POST /recover.", "See docs/api.md."
        )
    for holder, names in (
        (request.get("operator", {}), OPERATOR_ARRAY_FIELDS),
        (request, TOP_ARRAY_FIELDS),
    ):
        for name in names:
            value = holder.get(name)
            if isinstance(value, str):
                holder[name] = as_file(str(folder / value))
            elif isinstance(value, dict) and isinstance(value.get("file"), str):
                holder[name] = File(folder / value.pop("file"), **value)
    return request


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))
