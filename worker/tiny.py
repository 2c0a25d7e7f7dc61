"""A tiny job is solved first, and then claimed and committed in one write.

A claim of its own would be a synced write, which takes half as long as the solve. Until the commit
the ledger counts the job as waiting, so if this process dies, the reconciler publishes it again.
"""

from contextlib import suppress

from robustam.problem.run import finished, run_part
from robustam.result.record import Result
from robustam.store.content import digest_of
from robustam.store.ledger import Bid, Claim
from robustam.store.results import staged_bundle
from robustam.store.store import LONGEST_JOURNAL
from solvers.options import Options
from solvers.runtime.monitor import Observer, TraceEntry
from worker.assignment import Assignment

# Nothing renews a lease or notices a cancellation meanwhile, so the solve must be sure to be short.
_MOST_WORK, _MOST_ITERATIONS = 1 << 14, 100
_DEFAULTS = Options()


class _Impatient(Observer):
    def on_iteration(self, entry: TraceEntry) -> None:
        if entry["iteration"] > _MOST_ITERATIONS:
            raise TimeoutError


def finish_if_tiny(claim: Claim, assignment: Assignment, bid: Bid | None = None) -> Result | None:
    """The result, if it is now the job's. Otherwise the task takes the usual way, under a lease."""
    store = assignment.store
    with suppress(Exception):  # it is raised again under the lease, and dealt with there
        if not (_is_first_try(assignment) and _is_tiny(assignment)):
            return None
        part = run_part(assignment.prepared, slice(None), _Impatient())
        result = finished([part], assignment.request.batch_axis)
        with staged_bundle(store, result.summary(), arrays := result.arrays()) as content:
            if not isinstance(content, bytes):  # a file needs a hold, and that needs a lease
                return None
            blob, details = digest_of(content), (result.verdict, result.solve_seconds, arrays)
            if store.ledger.commit(claim, blob, *details, {blob: content}, claiming=True, bid=bid):
                return result
    return None


def _is_first_try(assignment: Assignment) -> bool:
    """A job that was published again may have killed its worker, so its attempts must count."""
    record = assignment.job.record
    return record["status"] == "queued" and record.keys().isdisjoint(("attempts:0", "urgent:0"))


def _is_tiny(assignment: Assignment) -> bool:
    job = assignment.job
    is_at_hand = job.journalled.keys() == set(job.record["blobs"].split())
    if not is_at_hand or (job.journal_length or 0) >= LONGEST_JOURNAL:
        return False
    if assignment.request.operator.type == "ptychography":  # even preparing a scan takes a while
        return False
    problem = assignment.prepared.problem
    has_short_steps = all(
        getattr(problem.options, name) == getattr(_DEFAULTS, name)
        for name in ("method", "inner_solver", "inner_tolerance")
    )
    return has_short_steps and len(problem.amplitudes) == 1 and problem.operator.work <= _MOST_WORK
