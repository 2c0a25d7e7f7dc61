"""Wakes the requests that wait for a job when it changes."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import redis.asyncio

from robustam.settings import Settings
from robustam.store.ledger import CHANGED_CHANNEL

# A notice can be lost with its connection, so waiters look again this often regardless.
_POLL_SECONDS = 1.0


class Changes:
    def __init__(self, settings: Settings) -> None:
        self._url = settings.redis_url or ""
        self._waiting: dict[str, set[asyncio.Event]] = {}
        self.is_closing: Callable[[], bool] = lambda: False

    async def listen(self) -> None:
        while True:
            with suppress(redis.RedisError, OSError):
                client = redis.asyncio.Redis.from_url(self._url, decode_responses=True)
                async with client, client.pubsub(ignore_subscribe_messages=True) as notices:
                    await notices.subscribe(CHANGED_CHANNEL)
                    while True:
                        notice = await notices.get_message(timeout=30)
                        for event in self._waiting.get(notice["data"], ()) if notice else ():
                            event.set()
            await asyncio.sleep(0.2)

    @contextmanager
    def watching(self, job_id: str, only_its_end: bool = False) -> Iterator[asyncio.Event]:
        event, notice = asyncio.Event(), f"{job_id}:ended" if only_its_end else job_id
        self._waiting.setdefault(notice, set()).add(event)
        try:
            yield event
        finally:
            self._waiting[notice].discard(event)
            if not self._waiting[notice]:
                del self._waiting[notice]


async def next_change(event: asyncio.Event, seconds: float = _POLL_SECONDS) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(min(seconds, _POLL_SECONDS)):
            await event.wait()
    event.clear()
