"""What Redis knows of blobs: which are held, which are in the journal, and which may go."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import redis

from robustam.store.script import PREFIX, Script

log = logging.getLogger(__name__)


class BlobLedger:
    def __init__(self, script: Script) -> None:
        self.redis, self._call, self._run = script.redis, script.call, script.run

    def hold(self, holder: str, blobs: Iterable[str], seconds: float) -> bool:
        """Keep files from being collected. False while one of them is being deleted."""
        return bool(self._run("hold", holder, " ".join(blobs), seconds))

    def unhold(self, holder: str, blobs: Iterable[str]) -> None:
        self._run("unhold", holder, " ".join(blobs))

    def journal_length(self) -> int:
        return int(self._call("HLEN", f"{PREFIX}journal"))

    def journalled(self, blobs: Sequence[str]) -> dict[str, bytes]:
        """The contents of those that are not yet files."""
        if not blobs:
            return {}
        found = self._call("HMGET", f"{PREFIX}journal", *blobs, raw=True)
        return {blob: data for blob, data in zip(blobs, found, strict=True) if data is not None}

    def begin_settling(self, holder: str, seconds: float, most: int) -> list[str]:
        return list(self._run("begin_settling", holder, seconds, most))

    def settled(self, holder: str, blobs: Iterable[str]) -> None:
        self._run("settled", holder, " ".join(blobs))

    def collect(self, grace: float) -> list[str]:
        return list(self._run("collect", grace))

    def collected(self, blobs: Iterable[str]) -> None:
        self._run("collected", " ".join(blobs))

    def purge_log(self, pause: int, has_room: Callable[[int], bool]) -> None:
        """Have the broker rewrite its log, in which the journal leaves copies of deleted blobs."""
        if not self._run("take_stale_log", pause):
            return
        size = 0
        with suppress(redis.ResponseError):  # not every user may ask
            size = self.redis.info("memory")["used_memory"]
        try:
            if has_room(size):
                self.redis.bgrewriteaof()
                return
        except redis.ResponseError as error:  # a rewrite is under way, or a provider forbids it
            log.info("deleted data stay in the broker's log for now: %s", error)
        self._run("keep_stale_log")
