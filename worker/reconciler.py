"""Publishes again whatever lost its lease or its message, and clears away what nothing needs."""

import logging
import time

import redis

from robustam.store.store import Store

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 0.5
_TIDY_SECONDS = 30
_MESSAGE_PATIENCE_SECONDS = 3
# After a restart of the broker, living workers need a moment to renew their leases.
_RESTART_GRACE_SECONDS = 2


class Reconciler:
    """Every worker runs one. Each step is atomic, so they need not know of each other."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._next_pass = self._next_tidy = 0.0
        self._reachable_since: float | None = None
        self._server = ""

    def tick(self) -> None:
        now = time.monotonic()
        if now < self._next_pass:
            return
        self._next_pass = now + _INTERVAL_SECONDS
        try:
            self._republish(now)
            self._clear_away(now)
        except (redis.RedisError, OSError) as error:
            if self._reachable_since is not None:
                log.warning("storage is unreachable: %s", error)
            if not isinstance(error, OSError):
                self._reachable_since = None

    def _republish(self, now: float) -> None:
        ledger = self.store.ledger
        server = ledger.redis.info("server")["run_id"]
        if self._reachable_since is None or server != self._server:
            self._reachable_since, self._server = now, server
        settled = now - self._reachable_since > _RESTART_GRACE_SECONDS
        for lane, task in ledger.reconcile(settled, _MESSAGE_PATIENCE_SECONDS):
            log.warning("publishing again", extra={"job": task.job, "part": task.part})
            ledger.publish_first(lane, task)

    def _clear_away(self, now: float) -> None:
        if retention := self.store.settings.retention_seconds:
            self.store.ledger.expire(retention)
        while self.store.collect() and time.monotonic() < self._next_pass:
            pass
        if now >= self._next_tidy:
            self._next_tidy = now + _TIDY_SECONDS
            self.store.tidy()
            self.store.purge_log()
