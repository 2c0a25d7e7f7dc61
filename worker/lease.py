"""A thread in each slot that renews its leases, reports traces, and stops a solve if need be."""

import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import redis

from robustam.errors import ServiceError, problem_document
from robustam.store.ledger import WORKERS_CHANNEL, Claim, Ledger, host_channel

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.15
_SECONDS_TO_OBEY = 1.0
_MOST_ENTRIES_AT_ONCE = 2000


@dataclass(eq=False)
class Lease:
    claim: Claim
    #: When a solve that ignores its time limit is ended by force.
    hard_deadline: float = float("inf")
    trace: list[dict[str, Any]] = field(default_factory=list)
    reported: int = 0
    renewed_at: float = field(default_factory=time.monotonic)
    #: When the job was found cancelled, deleted or given to another worker.
    lost_at: float | None = None


class LeaseKeeper:
    def __init__(self, ledger: Ledger, drain_deadline: Callable[[], float]) -> None:
        self.ledger, self.drain_deadline = ledger, drain_deadline
        self._leases: tuple[Lease, ...] = ()
        self._switching = threading.Lock()
        #: When the last task ended; infinity while one runs.
        self.idle_since = time.monotonic()

    @property
    def is_draining(self) -> bool:
        return self.drain_deadline() < float("inf")

    def start(self) -> None:
        threading.Thread(target=self._run, name="lease", daemon=True).start()

    def hold(self, claim: Claim) -> Lease:
        with self._switching:
            self._leases, self.idle_since = (*self._leases, Lease(claim)), float("inf")
            return self._leases[-1]

    def release(self, lease: Lease) -> None:
        with self._switching:
            self._leases = tuple(held for held in self._leases if held is not lease)
            if not self._leases:
                self.idle_since = time.monotonic()

    def release_all(self) -> None:
        for lease in self._leases:
            self.release(lease)

    def _run(self) -> None:
        # Being subscribed is what counts this process as ready, for exactly as long as it lives.
        presence = self.ledger.redis.pubsub()
        while True:
            leases = self._leases
            try:
                if not presence.subscribed:
                    presence.subscribe(WORKERS_CHANNEL, host_channel())
                presence.get_message()
                for lease in leases:
                    if lease.lost_at is None:
                        self._keep(lease)
            except (redis.RedisError, OSError):
                presence.reset()  # the solve goes on, and commits once the broker is back
            for lease in leases:
                self._enforce(lease)
            time.sleep(_TICK_SECONDS)

    def _keep(self, lease: Lease) -> None:
        now = time.monotonic()
        fresh = lease.trace[lease.reported : lease.reported + _MOST_ENTRIES_AT_ONCE]
        if fresh or now - lease.renewed_at > self.ledger.settings.lease_seconds / 5:
            held = self.ledger.renew(lease.claim, lease.reported, fresh)
            lease.reported, lease.renewed_at = lease.reported + len(fresh), now
        else:
            held = self.ledger.still_holds(lease.claim)
        if not held:
            lease.lost_at = now

    def _enforce(self, lease: Lease) -> None:
        """Nothing can interrupt a call into HiGHS or LAPACK, except the end of the process."""
        now = time.monotonic()
        ignored = now - _SECONDS_TO_OBEY > min(lease.lost_at or now, self.drain_deadline())
        if not ignored and now < lease.hard_deadline:
            return
        with self._switching:  # so that it cannot be the next job that dies
            if lease not in self._leases:
                return
            with suppress(redis.RedisError):
                if not ignored:
                    cause = "A single step ran far past the time limit, so there is no estimate."
                    error = ServiceError(
                        504,
                        cause,
                        "Raise it, or use the inner solver admm-lad.",
                        "options.time_limit",
                    )
                    self.ledger.fail(lease.claim, problem_document(error))
                for held in self._leases:
                    self.ledger.hand_back(held.claim)
            log.warning("ending the process to stop its solve", extra={"job": lease.claim.job})
            os._exit(0)
