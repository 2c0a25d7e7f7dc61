"""An iteration that runs the problems of a batch in lockstep, and drops each as it finishes."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.runtime.arithmetic import within
from solvers.runtime.arrays import TINY, Array, Batched, as_reals
from solvers.runtime.compiled import strict_kernel
from solvers.runtime.monitor import Monitor, Snapshot


class Stage(Batched, ABC):
    name: str
    inner_iterations = 1

    def __init__(self, data: Measurements, estimate: Array, single: bool = False) -> None:
        self.data = data
        self.estimate = estimate.copy()
        self.predicted = data.operator.forward(estimate, single)
        self.step = np.ones(len(data))
        self.contraction = np.full(len(data), 0.5)
        #: The sum of the steps to come.
        self.distance_left = np.ones(len(data))
        self.converged = np.zeros(len(data), bool)
        self.iteration = 0

    @abstractmethod
    def advance(self, monitor: Monitor) -> Array:
        """Take one outer iteration, and say which problems are finished."""

    def move_to(self, estimate: Array) -> None:
        estimate = np.ascontiguousarray(estimate)
        self.distance_left = measure_step(
            as_reals(self.estimate), as_reals(estimate), self.step, self.contraction
        )
        self.estimate = estimate

    def snapshot(self) -> Snapshot:
        return self.data.snapshot(self.estimate)

    def run(self, monitor: Monitor, most: int | None = None) -> Self:
        live, rows = self, np.arange(len(self.data))
        while not monitor.exhausted and (most is None or live.iteration < most):
            live.iteration += 1
            finished = live.advance(monitor) | ~np.isfinite(live.step)
            # A batch gives its mean objective and its worst step.
            objective = live.data.objective(live.predicted).sum() / len(rows)
            monitor.note(
                live.name, objective, live.step.max(), live.snapshot, live.inner_iterations
            )
            if (count := np.count_nonzero(finished)) == len(finished):
                break
            if count:
                if live is not self:
                    self.put(rows[finished], live.take(finished))
                live, rows = live.take(~finished), rows[~finished]
        if live is not self:
            self.put(rows, live)
        return self


class Patience(Batched):
    """Notices when a positive quantity has stopped falling."""

    def __init__(self, batch: int, iterations: int, progress: float) -> None:
        self.best = np.full(batch, np.inf)
        self.waited = np.zeros(batch, int)
        self.iterations, self.progress = iterations, progress

    def has_run_out(self, value: Array) -> Array:
        has_fallen = value < (1 - self.progress) * self.best
        np.copyto(self.best, value, where=has_fallen)
        self.waited = np.where(has_fallen, 0, self.waited + 1)
        return self.waited >= self.iterations


@strict_kernel
def measure_step(earlier: Array, later: Array, steps: Array, contractions: Array) -> Array:
    """Update the relative step and its smoothed ratio to the one before, from real arrays.

    Give the sum of the steps to come, if they go on shrinking as they have: at least one step.
    """
    left = np.empty_like(steps)
    for row in range(len(steps)):
        moved = size = 0.0
        for i in range(later.shape[1]):
            moved += (later[row, i] - earlier[row, i]) ** 2
            size += later[row, i] ** 2
        step = np.sqrt(moved) / within(np.sqrt(size), TINY, np.inf)
        ratio = within(step / (steps[row] + TINY), 0.01, 4.0)
        steps[row], contractions[row] = step, contractions[row] ** 0.7 * ratio**0.3
        rate = within(contractions[row], 0.5, 0.98)
        left[row] = step * rate / (1 - rate)
    return left
