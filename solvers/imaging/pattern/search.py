"""Starts, a few at a time, until enough of the best agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from solvers.imaging.pattern.alignment import aligned
from solvers.imaging.pattern.constraints import Values
from solvers.imaging.pattern.progress import Progress
from solvers.imaging.pattern.start import ITERATIONS, ROUNDS, Setting, Start, Wrapping
from solvers.imaging.pattern.unseen import Unseen
from solvers.runtime.arrays import Array
from solvers.runtime.threads import spread

#: Starts run in step, in groups that do not depend on the number of cores.
_GROUP = 4
_FEWEST_STARTS, _ENOUGH_AGREEING = 8, 4
FIRST_GROUPS = _FEWEST_STARTS // _GROUP
_MOST_STARTS, _MOST_ENTRIES = 48, 3 << 20
_SAME_IMAGE, _LIKE_IMAGE = 0.8, 0.6
_LEADERS, _NEARLY_AS_GOOD = 3, 1.5
_FROM_A_GUESS = Wrapping(np.full(ROUNDS, 0.7), 5, (0.02, 0.2))


@dataclass
class Consensus:
    """The best start, followed by those that agree with it, moved onto it."""

    images: list[Array]
    values: Values
    starts: int
    #: The numbers of those starts, and of any others that fit about as well and are like the best.
    kindred: list[int]


class Search:
    def __init__(
        self,
        setting: Setting,
        unseen: Unseen,
        kinds: tuple[Values, ...],
        seed: int,
        progress: Progress,
        guess: Array | None,
    ) -> None:
        """Successive starts take the values that `kinds` names in turn."""
        self.setting, self.unseen, self.kinds, self.seed = setting, unseen, kinds, seed
        self.progress, self.images, self._guess = progress, progress.starts, guess
        self._costs: dict[int, float] = {}
        self._likenesses: dict[tuple[int, int], float] = {}

    def run(self) -> Consensus:
        most = np.clip(_MOST_ENTRIES // self.setting.least.size, _FEWEST_STARTS, _MOST_STARTS)
        for number in range(math.ceil(most / _GROUP)):
            self.run_group(number)
            count = group(number).stop
            leader, *followers = self._members(count)
            if count >= _FEWEST_STARTS and 1 + len(followers) >= _ENOUGH_AGREEING:
                break
        first = self.images[leader]
        others = spread(lambda index: aligned(self.images[index], first)[0], followers)
        limit = _NEARLY_AS_GOOD * self._cost(leader)
        kindred = [leader, *followers]
        kindred += [
            index
            for index in range(count)
            if index not in kindred
            and self._cost(index) <= limit
            and self._likeness(leader, index) > _LIKE_IMAGE
        ]
        return Consensus([first, *others], self._values(leader), count, kindred)

    def overlaid(self, numbers: list[int]) -> list[Array]:
        """These starts, each moved onto their mean, which has none of their own quirks."""
        images = [self.images[number] for number in numbers]
        target = images[0]
        for _ in range(2):
            pairs = spread(partial(aligned, reference=target, weights=self.unseen.weights), images)
            moved = [image for image, _ in pairs]
            target = np.mean(moved, axis=0)
        return moved

    def run_group(self, number: int) -> None:
        if self.images.keys() >= set(indices := group(number)):
            return
        self.progress.monitor.attempt = number + 1
        starts = [self._start(index) for index in indices]
        earlier = [(self._cost(index), image) for index, image in self.images.items()]
        in_step(starts, self.unseen, self.progress, "start", earlier)
        self.images |= zip(indices, (start.image for start in starts), strict=True)

    def best_so_far(self) -> Array:
        """Of a search that was cut short, perhaps in several places at once."""
        latest = self.progress.image
        if latest.shape != self.setting.least.shape:
            return latest
        images = [latest, *self.images.values()]
        return min(images, key=lambda image: self.unseen.cost(image, Values.COMPLEX))

    def _start(self, index: int) -> Start:
        if self._guess is not None and index == 0:
            return Start.near(self.setting, self._guess, self._values(index), _FROM_A_GUESS)
        return Start.drawn(self.setting, self._values(index), self.seed, index)

    def _values(self, index: int) -> Values:
        return self.kinds[index % len(self.kinds)]

    def _members(self, count: int) -> list[int]:
        """Of the few best starts the first with enough followers, or else the most; and those."""
        order = sorted(range(count), key=self._cost)
        limit = _NEARLY_AS_GOOD * self._cost(order[0])
        leaders = [index for index in order[:_LEADERS] if self._cost(index) <= limit]
        groups = [
            [i, *(j for j in order if j != i and self._likeness(i, j) > _SAME_IMAGE)]
            for i in leaders
        ]
        return max(groups, key=lambda group: min(len(group), _ENOUGH_AGREEING))

    def _likeness(self, first: int, second: int) -> float:
        pair = min(first, second), max(first, second)
        if pair not in self._likenesses:
            one, other = (self.images[index] for index in pair)
            self._likenesses[pair] = aligned(one, other, self.unseen.weights)[1]
        return self._likenesses[pair]

    def _cost(self, index: int) -> float:
        if index not in self._costs:
            self._costs[index] = self.unseen.cost(self.images[index], self._values(index))
        return self._costs[index]


def group(number: int) -> range:
    return range(number * _GROUP, (number + 1) * _GROUP)


def in_step(
    starts: list[Start],
    unseen: Unseen,
    progress: Progress,
    stage: str,
    earlier: Sequence[tuple[float, Array]] = (),
) -> list[float]:
    """Run the starts to their end on all cores, and give their costs.

    The trace follows the best of them, unless one of the `earlier` images costs less.
    """

    def advance(start: Start) -> float:
        start.advance()
        return unseen.cost(start.image, start.constraints.values)

    progress.check()
    for _ in range(starts[0].rounds):
        costs = spread(advance, starts)
        rivals = [*zip(costs, (start.image for start in starts), strict=True), *earlier]
        best = min(rivals, key=lambda rival: rival[0])[1]
        progress.note(stage, best, unseen.rest.misfit(best), len(starts) * ITERATIONS)
    return costs
