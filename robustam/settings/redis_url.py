"""The one reading of ROBUSTAM_REDIS_URL, which is redis-py's, for every connection to Redis."""

import re
from typing import Any
from urllib.parse import urlsplit

import redis
import redis.asyncio
from redis.connection import parse_url

_POOL_OPTIONS = ("max_connections", "timeout")


def connection_options(url: str, asynchronous: bool = False) -> dict[str, Any]:
    """For a `ConnectionPool`. How many connections it has, and what they decode, is not the URL's
    to say."""
    options = {"db": 0, "connection_class": redis.Connection} | parse_url(url)
    if asynchronous:
        options["connection_class"] = getattr(redis.asyncio, options["connection_class"].__name__)
    return {k: v for k, v in options.items() if k not in (*_POOL_OPTIONS, "decode_responses")}


def check_url(url: str) -> None:
    """Raises ValueError for what would fail only later, or silently mean another database."""
    parts = urlsplit(url)
    if parts.scheme in ("redis", "rediss") and not re.fullmatch(r"/?[0-9]*/?", parts.path):
        raise ValueError("its path is no database number (in a password, write / as %2F)")
    for asynchronous in (False, True):
        options = connection_options(url, asynchronous)
        try:
            options.pop("connection_class")(**options)  # this does not connect yet
        except (TypeError, redis.RedisError) as error:
            fault = re.sub(
                r".*unexpected keyword argument", "it cannot take the option", str(error)
            )
            raise ValueError(fault) from None


def channel(url: str, name: str) -> str:
    """Redis's channels are common to all its databases, so ours carry the database's number."""
    database = connection_options(url)["db"]
    return f"robustam:{name}" + (f"@{database}" if database else "")
