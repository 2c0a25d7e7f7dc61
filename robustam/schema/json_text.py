"""Reading JSON as instruments and editors write it: with NaN, a BOM, or in UTF-16."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pydantic_core

from robustam.errors import InputError

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b"[]{}:"))


def parse_json(data: bytes | str, field: str, max_nesting: int) -> Any:
    if isinstance(data, bytes):
        try:
            data = data.decode(json.detect_encoding(data))
        except UnicodeDecodeError as error:
            cause = f"The JSON is not valid UTF-8 or UTF-16, at byte {error.start}."
            raise InputError(field, cause, "Save it as UTF-8.") from None
    structure = _STRING.sub("", data).encode(errors="ignore").translate(None, _NOT_STRUCTURE)
    if _is_deeper(structure.replace(b":", b""), max_nesting):
        cause = f"The JSON is nested more than {max_nesting} deep."
        raise InputError(field, cause, "Send arrays with fewer dimensions.")
    # This parser is much quicker, but explains less, and keeps silent about a repeated key.
    with suppress(ValueError, TypeError):
        value = pydantic_core.from_json(data)
        if _key_count(value) == structure.count(b":"):
            return value
        del value

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(field, f'The key "{key}" appears twice.', "Keep one of them.")
            found[key] = value
        return found

    try:
        return json.loads(data, object_pairs_hook=unique)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        mend = "Correct it there. Comments, trailing commas and single quotes are not JSON."
        raise InputError(field, f"This is not valid JSON: {error}.", mend) from None


def _key_count(value: Any) -> int:
    """Of the objects that are in no list."""
    return len(value) + sum(map(_key_count, value.values())) if isinstance(value, dict) else 0


def _is_deeper(brackets: bytes, most: int) -> bool:
    if len(brackets) - 2 * brackets.count(b"[]") < most:  # as for any small table
        return False
    codes = np.frombuffer(brackets, np.uint8)
    steps = (codes & 2).astype(np.int8) - 1  # that bit is set in [ and {, and clear in ] and }
    return int(np.cumsum(steps, dtype=np.int32).max(initial=0)) > most
