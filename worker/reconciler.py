"""Publishes again whatever lost its lease or its message, and clears away what nothing needs."""

import logging
import time

from robustam.store.connections import Witness
from robustam.store.ledger import RECOVERY
from robustam.store.store import Store
from robustam.store.upkeep import Chore

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 0.5
_TIDY_SECONDS = 30
_MESSAGE_PATIENCE_SECONDS = 3
# After a restart of the broker, living workers need a moment to renew their leases.
_RESTART_GRACE_SECONDS = 2


class Reconciler:
    """Every worker runs one. Each step is atomic, so they need not know of each other."""

    def __init__(self, store: Store) -> None:
        self.store, ledger = store, store.ledger
        self._witness = Witness(ledger.redis)
        self._chores = [
            Chore(RECOVERY, self._republish, _INTERVAL_SECONDS, ledger),
            Chore("retention", self._expire, _INTERVAL_SECONDS, ledger),
            Chore("collection", self._collect, _INTERVAL_SECONDS, ledger),
            Chore("tidying", store.tidy, _TIDY_SECONDS, ledger),
            Chore("log-purging", store.purge_log, _TIDY_SECONDS, ledger),
        ]

    def tick(self) -> None:
        for chore in self._chores:
            chore.run_if_due()

    def _republish(self) -> None:
        ledger = self.store.ledger
        settled = self._witness.unbroken_seconds() > _RESTART_GRACE_SECONDS
        for lane, task in ledger.reconcile(settled, _MESSAGE_PATIENCE_SECONDS):
            log.warning("publishing again", extra={"job": task.job, "part": task.part})
            ledger.publish_first(lane, task)

    def _expire(self) -> None:
        if retention := self.store.settings.retention_seconds:
            self.store.ledger.expire(retention)

    def _collect(self) -> None:
        deadline = time.monotonic() + _INTERVAL_SECONDS
        while self.store.collect() and time.monotonic() < deadline:
            pass
