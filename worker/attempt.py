"""One attempt at a task: claim it; solve, join or make a round; commit while the lease holds."""

import errno
import logging
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress
from functools import partial
from typing import Any, TypeVar

import redis

from robustam.errors import InputError, ServiceError, problem_document
from robustam.formats.base import Decoded
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import Prepared, prepare
from robustam.problem.run import finished, run_part, run_shares
from robustam.result.record import Result
from robustam.schema.request import RecoverRequest
from robustam.store.arrays import StoredFactors, load
from robustam.store.checkpoints import read_checkpoint
from robustam.store.content import Content, digest_of
from robustam.store.gathering import cache_folder, gathered, sealed, whole_request
from robustam.store.ledger import Claim, Record, Task
from robustam.store.results import read_result, staged_bundle
from robustam.store.script import Enclosed
from robustam.store.shares import read_shares, shares_bundle
from robustam.store.spec import JobSpec
from robustam.store.store import Store
from solvers.runtime.arrays import Array
from solvers.runtime.clock import CLOCK
from solvers.runtime.monitor import Checkpoint
from solvers.solve import FinishedShares
from worker.lease import Lease, LeaseKeeper, Stopped
from worker.rounds import FOR_THE_WHOLE_SCAN, for_a_round, run_round
from worker.watch import Keep, Watch

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")
_STORAGE_PATIENCE_SECONDS = 120
_OVERRUN_SECONDS = 300  # for reading, factoring and writing, none of which watch the time limit


def run_task(store: Store, keeper: LeaseKeeper, claim: Claim) -> None:
    with suppress(redis.RedisError):  # the reconciler publishes the task again
        if record := store.ledger.claim(claim):
            with keeper.keeping(claim) as lease:
                Attempt(store, keeper, lease, record).run()


class Attempt:
    def __init__(self, store: Store, keeper: LeaseKeeper, lease: Lease, record: Record) -> None:
        self.store, self.ledger, self.keeper = store, store.ledger, keeper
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
                return self._round()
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
                self._patiently(partial(self.ledger.fail, claim, problem))
        else:
            log.info("finished", extra=about | outcome)

    def _round(self) -> None:
        if int(self.record["frames"]):
            self.lease.hard_deadline = CLOCK.now() + _OVERRUN_SECONDS
            prepared, resume = self._patiently(self._prepared_so_far), self._saved("state")
            run_round(prepared, resume, self.lease, self._keep_patiently, self._is_drained)
        self._patiently(partial(self.ledger.scans.end_round, self.claim.job, self.claim.token))

    def _prepared_so_far(self) -> Prepared:
        spec = JobSpec.model_validate_json(self.record["spec"])
        arrays = gathered(self.store, self.record, cache_folder(self.store, self.claim.job))
        request = for_a_round(whole_request(spec, arrays["intensities"]))
        for name in (*arrays, *FOR_THE_WHOLE_SCAN):
            spec.inputs.pop(name, None)
        return self._prepared(spec, request, arrays)

    def _seal(self) -> None:
        """Join a closed scan's pieces, after which it is a job like any other."""
        claim = self.claim
        shutil.rmtree(cache_folder(self.store, claim.job), ignore_errors=True)
        with self.store.scratch() as folder:
            spec, fresh = sealed(self.store, self.record, folder)
            text = spec.model_dump_json()
            # The blobs that the job had from its start may still be in the journal.
            with self.store.adding(claim.holder, fresh):
                if not self.ledger.scans.seal(claim.job, claim.token, spec.blobs, text):
                    raise Stopped
        self.record["spec"] = text

    def _is_drained(self) -> bool:
        return time.monotonic() > self.keeper.drain_deadline()

    def _saved(self, kind: str) -> Checkpoint | None:
        if not (blob := self.record.get(f"{kind}:{self.claim.part}")):
            return None
        return self._patiently(lambda: read_checkpoint(self.store.content(blob)))

    def _work(self) -> dict[str, Any]:
        """Commits the task's outcome, and gives what the log says of it."""
        if "pieces" in self.record:
            self._patiently(self._seal)
        spec, parts = JobSpec.model_validate_json(self.record["spec"]), int(self.record["parts"])
        request, is_join = RecoverRequest.model_validate(spec.request), self.claim.part == parts
        prepare_job = partial(self._patiently, partial(self._prepared, spec, request))
        if "shares" in self.record and not is_join:
            done = self._solve_shares(prepare_job())
            return self._commit(*shares_bundle(done), "", done.seconds)
        if "shares" in self.record:
            shares = [read_shares(content) for content in self._finished_parts()]
            results = [self._solve_part(prepare_job(), shares)]
        elif is_join:
            results = [read_result(content) for content in self._finished_parts()]
        else:
            results = [self._solve_part(prepare_job())]
        result = finished(results, request.batch_axis) if is_join or parts == 1 else results[0]
        return self._commit(result.summary(), result.arrays(), result.verdict, result.solve_seconds)

    def _finished_parts(self) -> list[Content]:
        blobs = [self.record[f"result:{part}"] for part in range(int(self.record["parts"]))]
        contents = self._patiently(partial(self.store.contents, blobs))
        return [contents[blob] for blob in blobs]

    def _prepared(
        self, spec: JobSpec, request: RecoverRequest, more: dict[str, Decoded] | None = None
    ) -> Prepared:
        contents = self.store.contents(spec.blobs)
        arrays = {name: load(array, contents) for name, array in spec.inputs.items()} | (more or {})
        kind = next((name for name in ("matrix", "phases") if name in arrays), None)
        cache = StoredFactors(self.store, spec.inputs[kind].blob, kind) if kind else None
        return prepare(request, Inputs(arrays, cache), self.store.settings)

    def _commit(
        self, summary: dict[str, Any], arrays: dict[str, Array], verdict: str, seconds: float
    ) -> dict[str, Any]:
        def commit(blob: str, enclosed: Enclosed) -> int:
            return self.ledger.commit(self.claim, blob, verdict, seconds, arrays, enclosed)

        self.lease.hard_deadline = float("inf")
        if self._patiently(partial(self.save, summary, arrays, commit)) == 2:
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
        if resume := self._saved("checkpoint"):
            lease.trace += resume.trace
            before = sum(part.trace[-1]["iteration"] for part in shares if part.trace)
            prepared.notes.append(
                "The solve was interrupted, and went on from iteration "
                f"{before + resume.trace[-1]['iteration']}."
            )
        elif "stop" in record:  # an open scan keeps what its rounds have reached
            resume = self._saved("state")
        rows = prepared.parts(int(record["part_size"]))[0 if shares else lease.claim.part]
        spent = 0 if shares else float(record.get("spent", 0))  # shares bring their own seconds
        with self._watch(prepared, self._keep) as watch:
            return run_part(prepared, rows, watch, resume, spent, shares)

    def _watch(self, prepared: Prepared, keep: Keep) -> AbstractContextManager[Watch]:
        time_limit = prepared.problem.options.time_limit
        self.lease.hard_deadline = CLOCK.now() + 1.5 * time_limit + _OVERRUN_SECONDS
        interval, drain = self.store.settings.checkpoint_seconds, self.keeper.drain_deadline
        return closing(Watch(self.lease, keep, prepared.signal_shape, interval, drain))

    def _keep_previews(self, kind: str, summary: dict[str, Any], arrays: dict[str, Array]) -> None:
        """A share that is interrupted begins again, and so comes out the same."""
        if kind == "preview":
            self._keep(kind, summary, arrays)

    def _keep(self, kind: str, summary: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.save(summary, arrays, partial(self.ledger.keep, self.claim, kind))

    def _keep_patiently(self, kind: str, summary: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._patiently(partial(self._keep, kind, summary, arrays))

    def save(
        self,
        summary: dict[str, Any],
        arrays: dict[str, Array],
        record: Callable[[str, Enclosed], int],
    ) -> int:
        with staged_bundle(self.store, summary, arrays) as content:
            blob = digest_of(content)
            with self.store.recording(self.claim.holder, {blob: content}) as enclosed:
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
