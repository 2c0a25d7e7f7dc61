"""What a slot does with a message: its task, and then those that wait in the slot's lanes."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import redis

from robustam.store.ledger import Claim
from robustam.store.store import Store
from worker.assignment import Assignment
from worker.attempt import Attempt, log_success
from worker.feed import Feed
from worker.lease import LeaseKeeper
from worker.tiny import finish_if_tiny


class Runner:
    def __init__(self, store: Store, keeper: LeaseKeeper, lanes: tuple[str, ...]) -> None:
        self.store, self.ledger, self.keeper, self.lanes = store, store.ledger, keeper, lanes
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="writer")

    def run(self, claim: Claim) -> None:
        feed = Feed(self.keeper, self.lanes, claim)
        try:
            with suppress(redis.RedisError):  # the reconciler publishes the task again
                self._run_unclaimed(claim, feed)
            self._run_backlog(feed)
        finally:
            self.keeper.release_all()  # after a fault of ours, leases must run out

    def _run_unclaimed(self, claim: Claim, feed: Feed) -> None:
        if (job := self.ledger.job_with_inputs(claim.job)) is None:
            return
        assignment = Assignment(job, self.store)
        if result := finish_if_tiny(claim, assignment, feed.bid()):
            log_success(result, {"job": claim.job, "part": claim.part, "attempt": 1})
        elif record := self.ledger.claim(claim):
            attempt = Attempt(self.keeper, claim, record, assignment)
            attempt.solve()
            attempt.conclude(feed.bid)

    def _run_backlog(self, feed: Feed) -> None:
        solved, attempt = None, self._next_after(None, feed)
        while attempt:
            solved, attempt = attempt, self._solve_after(solved, attempt, feed)
            if attempt is None:
                solved, attempt = None, self._next_after(solved, feed)

    def _solve_after(self, solved: Attempt | None, attempt: Attempt, feed: Feed) -> Attempt | None:
        """During a brief solve, a thread commits the last task and claims the next, so that the
        core does not idle through the write. No task is claimed to wait behind a longer one."""
        if attempt.is_brief:
            following = self._writer.submit(self._next_after, solved, feed)
            attempt.solve()
            return following.result()
        if solved:
            solved.conclude(bid=lambda: None)
        attempt.solve()
        return None

    def _next_after(self, solved: Attempt | None, feed: Feed) -> Attempt | None:
        if solved:
            solved.conclude(feed.bid)
        if (taken := feed.take()) is None:
            return None
        claim, job = taken
        return Attempt(self.keeper, claim, job.record, Assignment(job, self.store))
