"""Celery's connections to Redis, made with the same options as all our others.

Given the URL itself, kombu would read it in its own way: TLS unverified, and most options fatal.
"""

from typing import Any

from kombu.transport import redis as kombu_redis

from robustam.settings.redis_url import connection_options

_KEPT_FROM_KOMBU = (
    "max_connections",
    "socket_timeout",
    "socket_connect_timeout",
    "health_check_interval",
)


class Channel(kombu_redis.Channel):
    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        ours = connection_options(self.connection.client.transport_options["redis_url"])
        self.connection_class = ours["connection_class"]
        theirs = super()._connparams(asynchronous)
        # kombu subclasses it, to hear of disconnections.
        ours["connection_class"] = theirs["connection_class"]
        return {name: theirs[name] for name in _KEPT_FROM_KOMBU} | ours


class Transport(kombu_redis.Transport):
    Channel = Channel
