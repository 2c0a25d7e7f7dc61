"""JSON by pydantic's parser and writer, which are several times quicker on numbers.

What they refuse, such as half of a surrogate pair, is left to the standard library.
"""

import json
from typing import Any

import pydantic_core


def loads(text: str | bytes) -> Any:
    try:
        return pydantic_core.from_json(text)
    except (ValueError, TypeError):
        return json.loads(text)


def dumps(value: Any) -> bytes:
    try:
        return pydantic_core.to_json(value)
    except ValueError:
        return json.dumps(value).encode()
