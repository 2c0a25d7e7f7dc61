"""A short way to Redis, for the calls that every job makes.

redis-py's client spends longer on its pool and its metrics than the broker takes to answer.
"""

import os
import time
from typing import Any

import hiredis
import redis


class Connections:
    def __init__(self, client: redis.Redis) -> None:
        self._pool = client.connection_pool
        self._idle: dict[int, list[Any]] = {}  # by process: a fork must not use its parent's

    def call(self, *command: Any, raw: bool = False) -> Any:
        """The reply as the protocol has it, with bytes in place of text if `raw`."""
        idle = self._idle.setdefault(os.getpid(), [])
        try:
            connection = idle.pop()
        except IndexError:
            connection = _connection(self._pool)
        packed = [hiredis.pack_command(command)]
        try:
            return _exchange(connection, packed, raw)
        except redis.ConnectionError:  # the broker closed it meanwhile. A timeout is final.
            return _exchange(connection, packed, raw)
        finally:
            idle.append(connection)

    def close(self) -> None:
        for connection in self._idle.pop(os.getpid(), []):
            connection.disconnect()


class Witness:
    """A connection that is never renewed unnoticed, so it shows each restart of Redis.

    INFO would tell that too, but many a Redis user may not run it.
    """

    def __init__(self, client: redis.Redis) -> None:
        self._connection = _connection(client.connection_pool)
        self._since: float | None = None

    def unbroken_seconds(self) -> float:
        since, self._since = self._since, None
        _exchange(self._connection, [hiredis.pack_command(("PING",))], raw=True)
        self._since = since or time.monotonic()
        return time.monotonic() - self._since


def _connection(pool: redis.ConnectionPool) -> Any:
    return pool.connection_class(**pool.connection_kwargs)


def _exchange(connection: Any, packed: list[bytes], raw: bool) -> Any:
    try:
        connection.send_packed_command(packed)
        return connection.read_response(disable_decoding=raw)
    except redis.ResponseError:
        raise
    except BaseException:
        connection.disconnect()  # or a late reply would be taken for the next call's
        raise
