"""A thread in each slot that renews its lease, reports traces, and stops a solve if need be."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import redis

from robustam.errors import ServiceError, problem_document
from robustam.store.ledger import Claim, Ledger
from solvers.runtime.clock import CLOCK

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.15
_SECONDS_TO_OBEY = 1.0
_MOST_ENTRIES_AT_ONCE = 2000


class Stopped(Exception):  # noqa: N818
    """The lease is gone, or the worker is shutting down."""


@dataclass
class Lease:
    """Its deadline and its loss are timed by `CLOCK`, so that compiling never counts."""

    claim: Claim
    #: When a solve that ignores its time limit is ended by force.
    hard_deadline: float = float("inf")
    trace: list[dict[str, Any]] = field(default_factory=list)
    reported: int = 0
    renewed_at: float = field(default_factory=time.monotonic)
    #: When the job was found cancelled, deleted or given to another worker.
    lost_at: float | None = None
    #: The user wants the job ended with its estimate so far.
    stop_asked: bool = False


class LeaseKeeper:
    def __init__(self, ledger: Ledger, drain_deadline: Callable[[], float]) -> None:
        self.ledger, self.drain_deadline = ledger, drain_deadline
        self._lease: Lease | None = None
        self._switching = threading.Lock()
        #: When the last task ended; infinity while one runs.
        self.idle_since = time.monotonic()

    @property
    def is_draining(self) -> bool:
        return self.drain_deadline() < float("inf")

    def start(self) -> None:
        threading.Thread(target=self._run, name="lease", daemon=True).start()

    @contextmanager
    def keeping(self, claim: Claim) -> Iterator[Lease]:
        self._lease, self.idle_since = Lease(claim), float("inf")
        try:
            yield self._lease
        finally:
            with self._switching:
                self._lease, self.idle_since = None, time.monotonic()

    def _run(self) -> None:
        # Being subscribed is what counts this process as ready, for exactly as long as it lives.
        presence = self.ledger.redis.pubsub()
        while True:
            try:
                if not presence.subscribed:
                    self.ledger.failing_upkeep()  # a slot that may not run the script is not ready
                    presence.subscribe(self.ledger.workers_channel, self.ledger.host_channel)
                presence.get_message()
            except (redis.RedisError, OSError):
                presence.reset()
            if lease := self._lease:
                # The solve goes on regardless, and commits once the broker is back.
                with suppress(redis.RedisError, OSError):
                    if lease.lost_at is None:
                        self._keep(lease)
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
            lease.lost_at = CLOCK.now()
        lease.stop_asked = lease.stop_asked or self.ledger.is_asked_to_stop(lease.claim.job)

    def _enforce(self, lease: Lease) -> None:
        """Nothing can interrupt a call into HiGHS or LAPACK, except the end of the process."""
        now = CLOCK.now()
        overdue = max(now - (lease.lost_at or now), time.monotonic() - self.drain_deadline())
        ignored = overdue > _SECONDS_TO_OBEY
        if not ignored and now < lease.hard_deadline:
            return
        with self._switching:  # so that it cannot be the next job that dies
            if lease is not self._lease:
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
                self.ledger.hand_back(lease.claim)
            log.warning("ending the process to stop its solve", extra={"job": lease.claim.job})
            os._exit(0)
