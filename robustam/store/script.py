"""Reaching Redis, and running the operations of `ledger.lua` there."""

import hashlib
from collections.abc import Mapping
from importlib import resources
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from robustam.settings import Settings
from robustam.store.connections import Connections

PREFIX = "robustam:"
TIMEOUT_SECONDS = 2.0

#: Small blobs that go into the journal with the record that needs them.
Enclosed = Mapping[str, bytes]


class Script:
    def __init__(self, settings: Settings) -> None:
        if not settings.redis_url:
            raise ValueError("The ledger needs ROBUSTAM_REDIS_URL.")
        self.redis: Any = redis.Redis.from_url(
            settings.redis_url,
            decode_responses=True,
            socket_timeout=TIMEOUT_SECONDS,
            socket_connect_timeout=TIMEOUT_SECONDS,
            # One retry replaces a connection that the broker closed. A timeout is final.
            retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),
            max_connections=10_000,
        )
        self._connections = Connections(self.redis)
        self.call = self._connections.call
        self._source = resources.files(__package__).joinpath("ledger.lua").read_bytes()
        self._name = hashlib.sha1(self._source, usedforsecurity=False).hexdigest()

    def close(self) -> None:
        self._connections.close()
        self.redis.close()

    def run(
        self, operation: str, *arguments: Any, enclosed: Enclosed | None = None, raw: bool = False
    ) -> Any:
        wrapping: list[Any] = ["enclosing", len(enclosed), *paired(enclosed)] if enclosed else []
        words = (0, *wrapping, operation, *arguments)
        try:
            return self.call("EVALSHA", self._name, *words, raw=raw)
        except NoScriptError:
            return self.call("EVAL", self._source, *words, raw=raw)


def paired(fields: Mapping[str, Any]) -> list[Any]:
    return [item for pair in fields.items() for item in pair]
