"""Wakes the requests that wait for a job when it changes."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import redis.asyncio

from robustam.settings import Settings
from robustam.settings.redis_url import channel, connection_options
from robustam.store.ledger import Reply, new_id, published_reply

# A notice can be lost with its connection, so waiters look again this often regardless.
_POLL_SECONDS = 1.0


class Watch(asyncio.Event):
    #: The finished job, if it was sent along, which spares a look.
    reply: Reply | None = None


class Changes:
    def __init__(self, settings: Settings) -> None:
        self._url = settings.redis_url or ""
        self._waiting: dict[str, set[Watch]] = {}
        self.is_closing: Callable[[], bool] = lambda: False
        #: Small results of the jobs that name this channel come to this process alone.
        self.reply_channel = channel(self._url, f"reply:{new_id()}")

    async def listen(self) -> None:
        while True:
            with suppress(redis.RedisError, OSError):
                options = connection_options(self._url, asynchronous=True)
                client = redis.asyncio.Redis.from_pool(redis.asyncio.ConnectionPool(**options))
                async with client, client.pubsub(ignore_subscribe_messages=True) as notices:
                    await notices.subscribe(channel(self._url, "changed"), self.reply_channel)
                    while True:
                        notice = await notices.get_message(timeout=30)
                        if notice and self._wake(notice["channel"].decode(), notice["data"]):
                            await asyncio.sleep(0)  # the waiters go before further notices
            await asyncio.sleep(0.2)

    def _wake(self, source: str, data: bytes) -> bool:
        reply = published_reply(data) if source == self.reply_channel else None
        notice = f"{reply.record['id']}:ended" if reply else data.decode()
        concerned = {notice, notice.removesuffix(":ended")}  # an end is a change too
        watches = [watch for name in concerned for watch in self._waiting.get(name, ())]
        for watch in watches:
            watch.reply = reply or watch.reply
            watch.set()
        return bool(watches)

    @contextmanager
    def watching(self, job_id: str, only_its_end: bool = False) -> Iterator[Watch]:
        watch, notice = Watch(), f"{job_id}:ended" if only_its_end else job_id
        self._waiting.setdefault(notice, set()).add(watch)
        try:
            yield watch
        finally:
            self._waiting[notice].discard(watch)
            if not self._waiting[notice]:
                del self._waiting[notice]


async def next_change(watch: Watch, seconds: float = _POLL_SECONDS) -> None:
    timer = asyncio.get_running_loop().call_later(min(seconds, _POLL_SECONDS), watch.set)
    try:
        await watch.wait()
    finally:
        timer.cancel()
    watch.clear()
