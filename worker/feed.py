"""While tasks wait, a slot takes the next one itself, in the write that commits the last.

Going back to Celery for each would cost two more synced writes and a hand-over between processes,
which together take half as long as a small solve. An idle slot still waits for Celery's message.
"""

from contextlib import suppress
from itertools import count

import redis

from robustam.store.ledger import Bid, Claim, Reply
from worker.lease import LeaseKeeper


class Feed:
    def __init__(self, keeper: LeaseKeeper, lanes: tuple[str, ...], first: Claim) -> None:
        self._keeper, self._lanes = keeper, lanes
        self._tokens = map(first.later_token, count(1))
        self._bid = Bid(next(self._tokens))

    def bid(self) -> Bid:
        """For the task after the present one. Ask just before sending it: a drain may begin."""
        self._bid.lanes = () if self._keeper.is_draining else self._lanes
        return self._bid

    def take(self) -> tuple[Claim, Reply] | None:
        taken = None
        with suppress(redis.RedisError):  # if the bid won all the same, that lease runs out
            taken = self._keeper.ledger.take(self.bid())
        self._bid = Bid(next(self._tokens))
        if taken:  # the lanes take turns, so that neither starves
            served = taken[1].record["lane"]
            self._lanes = (*(lane for lane in self._lanes if lane != served), served)
        return taken
