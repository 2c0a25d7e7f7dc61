"""Arguments that several commands share."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustam.errors import InputError

if TYPE_CHECKING:
    from robustam.client.session import Client

AddCommand = Callable[..., argparse.ArgumentParser]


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
