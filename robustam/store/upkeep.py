"""Steps of upkeep. Each fails alone, is tried again, and says so in the log and in /readyz."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import redis

from robustam.store.ledger import Ledger

log = logging.getLogger(__name__)

_REMINDER_SECONDS = 10


@dataclass
class Chore:
    name: str
    action: Callable[[], object]
    interval: float
    ledger: Ledger
    _due: float = 0
    _fault: type[Exception] | None = None
    _reported: float | None = None

    def run_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self.interval
            self.run()

    def run(self) -> None:
        try:
            self.action()
        except Exception as error:
            self._note_failure(error)
        else:
            self._note_success()

    def _note_failure(self, error: Exception) -> None:
        if type(error) is not self._fault:
            is_ours = not isinstance(error, redis.RedisError | OSError)
            log.warning("upkeep fails at %s: %s", self.name, error, exc_info=is_ours)
        self._fault, now = type(error), time.monotonic()
        if isinstance(error, redis.ConnectionError | redis.TimeoutError):
            return  # there is nowhere to report it
        if self._reported is None or now - self._reported > _REMINDER_SECONDS:
            with suppress(redis.RedisError):
                self.ledger.note_failing(self.name, 2 * max(self.interval, _REMINDER_SECONDS))
                self._reported = now

    def _note_success(self) -> None:
        if self._fault:
            log.info("upkeep works again at %s", self.name)
        self._fault = None
        if self._reported is not None:
            with suppress(redis.RedisError):
                self.ledger.note_failing(self.name, 0)
                self._reported = None
