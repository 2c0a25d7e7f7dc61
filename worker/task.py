"""Running a task: claim it, solve or join, and commit while the lease holds."""

import errno
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import redis

from robustam.errors import InputError, ServiceError, problem_document
from robustam.problem.run import finished, run_part
from robustam.result import Result
from robustam.store.content import digest_of
from robustam.store.ledger import Claim, Record, Task
from robustam.store.results import read_bundle, read_result, staged_bundle
from robustam.store.script import Enclosed
from robustam.store.store import Store
from solvers.arrays import Array
from solvers.monitor import Checkpoint, Observer, TraceEntry
from worker.assignment import Assignment
from worker.feed import Feed
from worker.lease import Lease, LeaseKeeper
from worker.tiny import finish_if_tiny

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")
_STORAGE_PATIENCE_SECONDS = 120
_OVERRUN_SECONDS = 300  # for reading, factoring and writing, none of which watch the time limit


class Stopped(Exception):  # noqa: N818
    """The lease is gone, or the worker is shutting down."""


class Runner:
    def __init__(self, store: Store, keeper: LeaseKeeper, lanes: tuple[str, ...] = ()) -> None:
        self.store, self.ledger, self.keeper, self.lanes = store, store.ledger, keeper, lanes

    def run(self, claim: Claim) -> None:
        """The task of a message, and then those that wait in this slot's lanes."""
        feed = Feed(self.keeper, self.lanes, claim)
        with suppress(redis.RedisError):  # the reconciler publishes the task again
            self._run_unclaimed(claim, feed)
            for later, job in feed:
                self._run_claimed(later, job.record, Assignment(job, self.store), feed)

    def _run_unclaimed(self, claim: Claim, feed: Feed) -> None:
        if (job := self.ledger.job_with_inputs(claim.job)) is None:
            return
        assignment = Assignment(job, self.store)
        if result := finish_if_tiny(claim, assignment, feed.bid()):
            _log_success(result, {"job": claim.job, "part": claim.part, "attempt": 1})
        elif record := self.ledger.claim(claim):
            self._run_claimed(claim, record, assignment, feed)

    def _run_claimed(
        self, claim: Claim, record: Record, assignment: Assignment, feed: Feed
    ) -> None:
        about = {
            "job": claim.job,
            "part": claim.part,
            "attempt": int(record[f"attempts:{claim.part}"]),
        }
        log.info("started", extra=about)
        with self.keeper.keeping(claim) as lease, suppress(redis.RedisError):
            try:
                result = self._attempt(lease, record, assignment, feed)
            except Stopped:
                log.info("stopped", extra=about)
                self.ledger.hand_back(claim)
            except Exception as error:
                problem = problem_document(_as_failure(error))
                log.log(
                    logging.ERROR if problem["status"] >= 500 else logging.INFO,
                    "failed: %s",
                    problem["detail"],
                    extra=about,
                    exc_info=problem["status"] >= 500,
                )
                with suppress(Stopped):
                    self._patiently(lease, partial(self.ledger.fail, claim, problem))
            else:
                _log_success(result, about)

    def _attempt(self, lease: Lease, record: Record, assignment: Assignment, feed: Feed) -> Result:
        claim, parts, request = lease.claim, int(record["parts"]), assignment.request
        if claim.part < parts:
            result = self._solve(lease, record, assignment)
            result = finished([result], request.batch_axis) if parts == 1 else result
        else:
            blobs = [record[f"result:{part}"] for part in range(parts)]
            done = self._patiently(lease, partial(self.store.contents, blobs))
            result = finished([read_result(done[blob]) for blob in blobs], request.batch_axis)

        def commit(blob: str, enclosed: Enclosed) -> int:
            details = (result.verdict, result.solve_seconds, result.arrays())
            return self.ledger.commit(claim, blob, *details, enclosed, bid=feed.bid())

        lease.hard_deadline = float("inf")
        # The length may be out of date, which adds at most one blob a slot to a full journal.
        length = assignment.job.journal_length
        save = partial(self.save, claim, result.summary(), result.arrays(), commit, length)
        if self._patiently(lease, save) == 2:
            with suppress(redis.RedisError):
                self.ledger.publish_first(record["lane"], Task(claim.job, parts))
        return result

    def _solve(self, lease: Lease, record: Record, assignment: Assignment) -> Result:
        prepared = self._patiently(lease, lambda: assignment.prepared)
        resume = None
        if blob := record.get(f"checkpoint:{lease.claim.part}"):
            summary, saved = self._patiently(
                lease, lambda: read_bundle(self.store.content(blob), ("estimates", "probe"))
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
        return run_part(prepared, rows, _Watch(self, lease), resume, float(record.get("spent", 0)))

    def save(
        self,
        claim: Claim,
        summary: dict[str, Any],
        arrays: dict[str, Array],
        record: Callable[[str, Enclosed], int],
        journal_length: int | None = None,
    ) -> int:
        with staged_bundle(self.store, summary, arrays) as content:
            blob = digest_of(content)
            with self.store.recording(claim.holder, {blob: content}, journal_length) as enclosed:
                if not (outcome := record(blob, enclosed)):
                    raise Stopped
        return outcome

    def _patiently(self, lease: Lease, action: Callable[[], Outcome]) -> Outcome:
        """Outlast a broker, a bucket or a full disk: none of them is the job's fault."""
        began = time.monotonic()
        while True:
            try:
                return action()
            except (redis.RedisError, OSError) as error:
                is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
                if not (is_full or isinstance(error, redis.RedisError | ConnectionError)):
                    raise
                log.warning("waiting for storage: %s", error, extra={"job": lease.claim.job})
            # The fault may be this host's alone, so in the end another worker gets its turn.
            give_up_at = min(began + _STORAGE_PATIENCE_SECONDS, self.keeper.drain_deadline())
            if lease.lost_at or time.monotonic() > give_up_at:
                raise Stopped
            time.sleep(0.5)


class _Watch(Observer):
    def __init__(self, runner: Runner, lease: Lease) -> None:
        self.runner, self.lease = runner, lease
        self.interval = runner.store.settings.checkpoint_seconds
        self.next_checkpoint = time.monotonic() + self.interval

    def on_iteration(self, entry: TraceEntry) -> None:
        self.lease.trace.append(entry)
        if self.lease.lost_at:
            raise Stopped

    def wants_checkpoint(self) -> bool:
        return time.monotonic() > min(self.next_checkpoint, self.runner.keeper.drain_deadline())

    def on_checkpoint(self, checkpoint: Checkpoint) -> None:
        runner, claim, began = self.runner, self.lease.claim, time.monotonic()
        arrays = {"estimates": checkpoint.estimates}
        if checkpoint.probe is not None:
            arrays["probe"] = checkpoint.probe
        with suppress(redis.RedisError, OSError):
            runner.save(
                claim, {"trace": checkpoint.trace}, arrays, partial(runner.ledger.checkpoint, claim)
            )
        now = time.monotonic()
        if now > runner.keeper.drain_deadline():
            raise Stopped
        self.next_checkpoint = now + max(self.interval, 10 * (now - began))


def _log_success(result: Result, about: dict[str, Any]) -> None:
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
