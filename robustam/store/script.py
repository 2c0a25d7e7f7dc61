"""Reaching Redis, and running the operations of our Lua files there."""

import hashlib
from collections.abc import Mapping
from importlib import resources
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from robustam.settings import Settings
from robustam.settings.redis_url import channel, connection_options
from robustam.store.connections import Connections

PREFIX = "robustam:"
TIMEOUT_SECONDS = 2.0
# These only read, or take in new work, which a Redis at `maxmemory` must refuse. All others run
# past that limit, or nothing could be finished or deleted.
_WITHIN_LIMIT = (
    "look",
    "health",
    "try_writing",
    "create",
    "add_array",
    "append",
    "begin_upload",
    "add_chunk",
)
_SOURCES = ("ledger.lua", "scans.lua", "uploads.lua")

#: Small blobs that go into the journal with the record that needs them.
Enclosed = Mapping[str, bytes]


class Script:
    def __init__(self, settings: Settings) -> None:
        if not settings.redis_url:
            raise ValueError("The ledger needs ROBUSTAM_REDIS_URL.")
        defaults: dict[str, Any] = {
            "decode_responses": True,
            "socket_timeout": TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            # One retry replaces a connection that the broker closed. A timeout is final.
            "retry": Retry(NoBackoff(), 1, (redis.ConnectionError,)),
            "max_connections": 10_000,
        }
        pool = redis.ConnectionPool(**defaults | connection_options(settings.redis_url))
        self.redis: Any = redis.Redis.from_pool(pool)
        self._connections = Connections(self.redis)
        self.call = self._connections.call
        self.changed_channel = channel(settings.redis_url, "changed")
        source = b"".join(resources.files(__package__).joinpath(n).read_bytes() for n in _SOURCES)
        source += b"return op[ARGV[2]](unpack(ARGV, 3))"
        self._plain, self._past_limit = _named(source), _named(b"#!lua flags=allow-oom\n" + source)

    def close(self) -> None:
        self._connections.close()
        self.redis.close()

    def run(
        self, operation: str, *arguments: Any, enclosed: Enclosed | None = None, raw: bool = False
    ) -> Any:
        wrapping: list[Any] = ["enclosing", len(enclosed), *paired(enclosed)] if enclosed else []
        words = (0, self.changed_channel, *wrapping, operation, *arguments)
        name, source = self._plain if operation in _WITHIN_LIMIT else self._past_limit
        try:
            return self.call("EVALSHA", name, *words, raw=raw)
        except NoScriptError:
            return self.call("EVAL", source, *words, raw=raw)


def _named(source: bytes) -> tuple[str, bytes]:
    return hashlib.sha1(source, usedforsecurity=False).hexdigest(), source


def paired(fields: Mapping[str, Any]) -> list[Any]:
    return [item for pair in fields.items() for item in pair]


def unpaired(flat: list[Any]) -> dict[Any, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))
