"""Publishes again whatever lost its lease or its message, and clears away what nothing needs."""

import logging
import time
from functools import partial

from robustam.store.connections import Witness
from robustam.store.gathering import sweep_caches
from robustam.store.ledger import RECOVERY
from robustam.store.store import Store
from robustam.store.upkeep import Chore

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 0.5
_TIDY_SECONDS = 30
_MESSAGE_PATIENCE_SECONDS = 3
# After a restart of the broker, living workers need a moment to renew their leases.
_RESTART_GRACE_SECONDS = 2
# After an outage, instruments need longer to send what they could not.
_RECONNECTION_SECONDS = 60


class Reconciler:
    """Every worker runs one. Each step is atomic, so they need not know of each other."""

    def __init__(self, store: Store) -> None:
        self.store, ledger = store, store.ledger
        self._witness = Witness(ledger.redis)
        self._chores = [
            Chore(RECOVERY, self._republish, _INTERVAL_SECONDS, ledger),
            Chore("retention", self._expire, _INTERVAL_SECONDS, ledger),
            Chore("closing", self._close_forgotten, _INTERVAL_SECONDS, ledger),
            Chore("uploads", ledger.uploads.drop_abandoned, _INTERVAL_SECONDS, ledger),
            Chore("collection", self._collect, _INTERVAL_SECONDS, ledger),
            Chore("tidying", store.tidy, _TIDY_SECONDS, ledger),
            Chore("scan-caches", partial(sweep_caches, store), _TIDY_SECONDS, ledger),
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

    def _close_forgotten(self) -> None:
        patience = min(self.store.settings.open_seconds, _RECONNECTION_SECONDS)
        if self._witness.unbroken_seconds() > patience:
            self.store.ledger.scans.close_forgotten()

    def _collect(self) -> None:
        deadline = time.monotonic() + _INTERVAL_SECONDS
        while self.store.collect() and time.monotonic() < deadline:
            pass
