"""Ends a Celery worker that has stopped taking messages, so that a new one is started."""

import logging
import os
import signal
import threading
import time
from contextlib import suppress

import redis

from worker.lease import LeaseKeeper

log = logging.getLogger(__name__)

# One look a second. Counting them, a host that was suspended has neglected nothing.
_SIGNAL_AFTER_LOOKS = {10: signal.SIGTERM, 13: signal.SIGKILL}


def start_watchdog(keeper: LeaseKeeper, lanes: tuple[str, ...]) -> None:
    """In a pool process. Redis serves a waiting worker at once, so a slot that stays idle beside
    a queue that is never empty has lost its worker, however alive that looks."""
    arguments = (keeper, lanes, os.getppid())
    threading.Thread(target=_watch, args=arguments, name="watchdog", daemon=True).start()


def _watch(keeper: LeaseKeeper, lanes: tuple[str, ...], worker: int) -> None:
    looks, last_look = 0, time.monotonic()
    while os.getppid() == worker and not keeper.is_draining:
        is_waiting = False
        with suppress(redis.RedisError, OSError):
            is_waiting = keeper.idle_since < last_look and keeper.ledger.has_messages(lanes)
        looks, last_look = looks + 1 if is_waiting else 0, time.monotonic()
        if (ending := _SIGNAL_AFTER_LOOKS.get(looks)) and os.getppid() == worker:
            log.warning("the worker takes no messages, and gets %s", ending.name)
            os.kill(worker, ending)
        time.sleep(1)
