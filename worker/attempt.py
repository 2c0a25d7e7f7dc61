"""One attempt at a task: claim it; solve, join or make a round; commit while the lease holds."""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing, suppress
from functools import partial
from typing import Any

import redis

from robustam.errors import InputError, ServiceError, problem_document
from robustam.problem.prepare import Prepared
from robustam.problem.run import finished, run_part, run_shares
from robustam.result.record import Result
from robustam.schema.request import RecoverRequest
from robustam.store.ledger import Claim, Record, Task
from robustam.store.results import read_result
from robustam.store.script import Enclosed
from robustam.store.shares import read_shares, shares_bundle
from robustam.store.spec import JobSpec
from robustam.store.store import Store
from solvers.runtime.arrays import Array
from solvers.runtime.clock import CLOCK
from solvers.solve import FinishedShares
from worker.lease import Lease, LeaseKeeper, Stopped
from worker.rounds import make_round
from worker.storage import TaskStorage
from worker.watch import Keep, Watch

log = logging.getLogger(__name__)

_OVERRUN_SECONDS = 300  # for reading, factoring and writing, none of which watch the time limit


def run_task(store: Store, keeper: LeaseKeeper, claim: Claim) -> None:
    with suppress(redis.RedisError):  # the reconciler publishes the task again
        if record := store.ledger.claim(claim):
            with keeper.keeping(claim) as lease:
                Attempt(store, keeper, lease, record).run()


class Attempt:
    def __init__(self, store: Store, keeper: LeaseKeeper, lease: Lease, record: Record) -> None:
        self.settings, self.ledger = store.settings, store.ledger
        self.storage = TaskStorage(store, lease, record, keeper.drain_deadline)
        self.lease, self.claim, self.record = lease, lease.claim, record
        lease.stop_asked = "stop" in record

    def run(self) -> None:
        claim = self.claim
        attempt = int(self.record[f"attempts:{claim.part}"])
        about = {"job": claim.job, "part": claim.part, "attempt": attempt}
        is_round = "round" in self.record
        log.log(logging.DEBUG if is_round else logging.INFO, "started", extra=about)
        try:
            if is_round:
                self.lease.hard_deadline = CLOCK.now() + _OVERRUN_SECONDS
                return make_round(self.storage)
            outcome = self._work()
        except Stopped:
            log.info("stopped", extra=about)
            self.ledger.hand_back(claim)
        except Exception as error:
            problem = problem_document(_as_failure(error))
            is_ours = problem["status"] >= 500
            level = logging.ERROR if is_ours else logging.INFO
            log.log(level, "failed: %s", problem["detail"], extra=about, exc_info=is_ours)
            with suppress(Stopped):
                self.storage.patiently(partial(self.ledger.fail, claim, problem))
        else:
            log.info("finished", extra=about | outcome)

    def _work(self) -> dict[str, Any]:
        """Commits the task's outcome, and gives what the log says of it."""
        if "pieces" in self.record:
            self.storage.patiently(self.storage.seal)
        spec, parts = JobSpec.model_validate_json(self.record["spec"]), int(self.record["parts"])
        request, is_join = RecoverRequest.model_validate(spec.request), self.claim.part == parts
        prepare_job = partial(self.storage.patiently, partial(self.storage.prepared, spec, request))
        if "shares" in self.record and not is_join:
            done = self._solve_shares(prepare_job())
            return self._commit(*shares_bundle(done), "", done.seconds)
        if "shares" in self.record:
            shares = [read_shares(content) for content in self.storage.finished_parts()]
            results = [self._solve_part(prepare_job(), shares)]
        elif is_join:
            results = [read_result(content) for content in self.storage.finished_parts()]
        else:
            results = [self._solve_part(prepare_job())]
        result = finished(results, request.batch_axis) if is_join or parts == 1 else results[0]
        return self._commit(result.summary(), result.arrays(), result.verdict, result.solve_seconds)

    def _commit(
        self, summary: dict[str, Any], arrays: dict[str, Array], verdict: str, seconds: float
    ) -> dict[str, Any]:
        def commit(blob: str, enclosed: Enclosed) -> int:
            return self.ledger.commit(self.claim, blob, verdict, seconds, arrays, enclosed)

        self.lease.hard_deadline = float("inf")
        if self.storage.patiently(partial(self.storage.save, summary, arrays, commit)) == 2:
            with suppress(redis.RedisError):
                join = Task(self.claim.job, int(self.record["parts"]))
                self.ledger.publish_first(self.record["lane"], join)
        return {"verdict": verdict or None, "seconds": seconds}

    def _solve_shares(self, prepared: Prepared) -> FinishedShares:
        chosen, spent = prepared.share_parts()[self.claim.part], float(self.record.get("spent", 0))
        with self._watch(prepared, self._keep_previews) as watch:
            return run_shares(prepared, chosen, watch, spent)

    def _solve_part(self, prepared: Prepared, shares: Sequence[FinishedShares] = ()) -> Result:
        lease, record = self.lease, self.record
        if "forgotten" in record:
            prepared.notes.append("The scan was closed because no frames came for too long.")
        if resume := self.storage.saved("checkpoint"):
            lease.trace += resume.trace
            before = sum(part.trace[-1]["iteration"] for part in shares if part.trace)
            prepared.notes.append(
                "The solve was interrupted, and went on from iteration "
                f"{before + resume.trace[-1]['iteration']}."
            )
        elif "stop" in record:  # an open scan keeps what its rounds have reached
            resume = self.storage.saved("state")
        rows = prepared.parts(int(record["part_size"]))[0 if shares else lease.claim.part]
        spent = 0 if shares else float(record.get("spent", 0))  # shares bring their own seconds
        with self._watch(prepared, self.storage.keep) as watch:
            return run_part(prepared, rows, watch, resume, spent, shares)

    def _watch(self, prepared: Prepared, keep: Keep) -> AbstractContextManager[Watch]:
        time_limit = prepared.problem.options.time_limit
        self.lease.hard_deadline = CLOCK.now() + 1.5 * time_limit + _OVERRUN_SECONDS
        interval, drain = self.settings.checkpoint_seconds, self.storage.drain_deadline
        return closing(Watch(self.lease, keep, prepared.signal_shape, interval, drain))

    def _keep_previews(self, kind: str, summary: dict[str, Any], arrays: dict[str, Array]) -> None:
        """A share that is interrupted begins again, and so comes out the same."""
        if kind == "preview":
            self.storage.keep(kind, summary, arrays)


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
