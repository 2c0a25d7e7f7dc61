"""One attempt at a claimed task: solve or join, and commit while the lease holds."""

import errno
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import redis

from robustam.errors import InputError, ServiceError, problem_document
from robustam.problem.run import finished, run_part
from robustam.result.record import Result
from robustam.store.content import digest_of
from robustam.store.ledger import Bid, Claim, Record, Task
from robustam.store.results import read_bundle, read_result, staged_bundle
from robustam.store.script import Enclosed
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Checkpoint, Observer, TraceEntry
from worker.assignment import Assignment
from worker.lease import LeaseKeeper

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")
_STORAGE_PATIENCE_SECONDS = 120
_OVERRUN_SECONDS = 300  # for reading, factoring and writing, none of which watch the time limit


class Stopped(Exception):  # noqa: N818
    """The lease is gone, or the worker is shutting down."""


class Attempt:
    """Its lease is kept from now until `conclude` ends, which another thread may call."""

    def __init__(
        self, keeper: LeaseKeeper, claim: Claim, record: Record, assignment: Assignment
    ) -> None:
        self.keeper, self.claim, self.record, self.assignment = keeper, claim, record, assignment
        self.store, self.ledger, self.lease = assignment.store, keeper.ledger, keeper.hold(claim)
        self.is_brief = record.get("brief") == "1"
        self._about = {
            "job": claim.job,
            "part": claim.part,
            "attempt": int(record[f"attempts:{claim.part}"]),
        }
        #: The result, a problem document, or None if the task is to be handed back.
        self._outcome: Result | dict[str, Any] | None = None

    def solve(self) -> None:
        log.info("started", extra=self._about)
        with self._noting_failure():
            self._outcome = self._result()
        self.lease.hard_deadline = float("inf")

    def conclude(self, bid: Callable[[], Bid | None]) -> None:
        try:
            if isinstance(result := self._outcome, Result):
                with self._noting_failure():
                    self._commit(result, bid)
                    log_success(result, self._about)
            with suppress(Stopped, redis.RedisError):
                if self._outcome is None:
                    self.ledger.hand_back(self.claim)
                elif isinstance(self._outcome, dict):
                    self._patiently(partial(self.ledger.fail, self.claim, self._outcome))
        finally:
            self.keeper.release(self.lease)

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except Stopped:
            self._outcome = None
            log.info("stopped", extra=self._about)
        except Exception as error:
            self._outcome = problem = problem_document(_as_failure(error))
            log.log(
                logging.ERROR if problem["status"] >= 500 else logging.INFO,
                "failed: %s",
                problem["detail"],
                extra=self._about,
                exc_info=problem["status"] >= 500,
            )

    def _result(self) -> Result:
        parts, batch_axis = int(self.record["parts"]), self.assignment.request.batch_axis
        if self.claim.part < parts:
            result = self._solve_part()
            return finished([result], batch_axis) if parts == 1 else result
        blobs = [self.record[f"result:{part}"] for part in range(parts)]
        done = self._patiently(partial(self.store.contents, blobs))
        return finished([read_result(done[blob]) for blob in blobs], batch_axis)

    def _commit(self, result: Result, bid: Callable[[], Bid | None]) -> None:
        def commit(blob: str, enclosed: Enclosed) -> int:
            details = (result.verdict, result.solve_seconds, result.arrays())
            return self.ledger.commit(self.claim, blob, *details, enclosed, bid=bid())

        # The length may be out of date, which adds at most three blobs a slot to a full journal.
        length = self.assignment.job.journal_length
        save = partial(self.save, result.summary(), result.arrays(), commit, length)
        if self._patiently(save) == 2:
            with suppress(redis.RedisError):
                join = Task(self.claim.job, int(self.record["parts"]))
                self.ledger.publish_first(self.record["lane"], join)

    def _solve_part(self) -> Result:
        lease, record = self.lease, self.record
        prepared = self._patiently(lambda: self.assignment.prepared)
        resume = None
        if blob := record.get(f"checkpoint:{lease.claim.part}"):
            summary, saved = self._patiently(
                lambda: read_bundle(self.store.content(blob), ("estimates", "probe"))
            )
            resume = Checkpoint(saved["estimates"], saved.get("probe"), summary["trace"])
            lease.trace += resume.trace
            prepared.notes.append(
                "The solve was interrupted, and went on from iteration "
                f"{resume.trace[-1]['iteration']}."
            )
        time_limit = prepared.problem.options.time_limit
        lease.hard_deadline = time.monotonic() + 1.5 * time_limit + _OVERRUN_SECONDS
        rows = prepared.parts(int(record["part_size"]))[lease.claim.part]
        return run_part(prepared, rows, _Watch(self), resume, float(record.get("spent", 0)))

    def save(
        self,
        summary: dict[str, Any],
        arrays: dict[str, Array],
        record: Callable[[str, Enclosed], int],
        journal_length: int | None = None,
    ) -> int:
        with staged_bundle(self.store, summary, arrays) as content:
            blob = digest_of(content)
            with self.store.recording(
                self.claim.holder, {blob: content}, journal_length
            ) as enclosed:
                if not (outcome := record(blob, enclosed)):
                    raise Stopped
        return outcome

    def _patiently(self, action: Callable[[], Outcome]) -> Outcome:
        """Outlast a broker, a bucket or a full disk: none of them is the job's fault."""
        began = time.monotonic()
        while True:
            try:
                return action()
            except (redis.RedisError, OSError) as error:
                is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
                if not (is_full or isinstance(error, redis.RedisError | ConnectionError)):
                    raise
                log.warning("waiting for storage: %s", error, extra={"job": self.claim.job})
            # The fault may be this host's alone, so in the end another worker gets its turn.
            give_up_at = min(began + _STORAGE_PATIENCE_SECONDS, self.keeper.drain_deadline())
            if self.lease.lost_at or time.monotonic() > give_up_at:
                raise Stopped
            time.sleep(0.5)


class _Watch(Observer):
    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.lease = attempt, attempt.lease
        self.interval = attempt.store.settings.checkpoint_seconds
        self.next_checkpoint = time.monotonic() + self.interval

    def on_iteration(self, entry: TraceEntry) -> None:
        self.lease.trace.append(entry)
        if self.lease.lost_at:
            raise Stopped

    def wants_checkpoint(self) -> bool:
        return time.monotonic() > min(self.next_checkpoint, self.attempt.keeper.drain_deadline())

    def on_checkpoint(self, checkpoint: Checkpoint) -> None:
        attempt, claim, began = self.attempt, self.lease.claim, time.monotonic()
        arrays = {"estimates": checkpoint.estimates}
        if checkpoint.probe is not None:
            arrays["probe"] = checkpoint.probe
        with suppress(redis.RedisError, OSError):
            attempt.save(
                {"trace": checkpoint.trace}, arrays, partial(attempt.ledger.checkpoint, claim)
            )
        now = time.monotonic()
        if now > attempt.keeper.drain_deadline():
            raise Stopped
        self.next_checkpoint = now + max(self.interval, 10 * (now - began))


def log_success(result: Result, about: dict[str, Any]) -> None:
    log.info("finished", extra=about | {"verdict": result.verdict, "seconds": result.solve_seconds})


def _as_failure(error: Exception) -> InputError | ServiceError:
    if isinstance(error, InputError):
        return error
    if isinstance(error, MemoryError):
        return ServiceError(
            507, "The worker ran out of memory.", "Crop or bin the frames, or split the batch."
        )
    if isinstance(error, FileNotFoundError):
        cause = "The worker cannot find the job's arrays."
        return ServiceError(
            500, cause, "Give the API and all workers the same data folder or bucket."
        )
    cause = f"The solver failed unexpectedly ({type(error).__name__})."
    return ServiceError(500, cause, "Please report it, with the worker's log for this job.")
