"""An iteration that runs the problems of a batch in lockstep, and drops each as it finishes."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from solvers import kernels
from solvers.measurements import Measurements
from solvers.runtime.arrays import Array, Batched, as_reals
from solvers.runtime.monitor import Monitor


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
        self.distance_left = kernels.progress.measure_step(
            as_reals(self.estimate), as_reals(estimate), self.step, self.contraction
        )
        self.estimate = estimate

    def run(self, monitor: Monitor, most: int | None = None) -> Self:
        live, rows = self, np.arange(len(self.data))
        while not monitor.exhausted and (most is None or live.iteration < most):
            live.iteration += 1
            finished = live.advance(monitor) | ~np.isfinite(live.step)
            monitor.record(
                live.name,
                live.data,
                live.estimate,
                live.predicted,
                live.step,
                live.inner_iterations,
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
        kernels.progress.count_waiting(value, self.best, self.waited, self.progress)
        return self.waited >= self.iterations
