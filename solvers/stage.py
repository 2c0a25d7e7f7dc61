"""An iteration that runs the problems of a batch in lockstep, and drops each as it finishes."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from solvers.arrays import TINY, Array, Batched, norm
from solvers.measurements import Measurements
from solvers.monitor import Monitor


class Stage(Batched, ABC):
    name: str
    inner_iterations = 1

    def __init__(self, data: Measurements, estimate: Array, single: bool = False) -> None:
        self.data = data
        self.estimate = estimate.copy()
        self.predicted = data.operator.forward(estimate, single)
        self.step = np.ones(len(data))
        self.contraction = np.full(len(data), 0.5)
        self.converged = np.zeros(len(data), bool)
        self.iteration = 0

    @abstractmethod
    def advance(self, monitor: Monitor) -> Array:
        """Take one outer iteration, and say which problems are finished."""

    def move_to(self, estimate: Array) -> None:
        step = norm(estimate - self.estimate) / np.maximum(norm(estimate), TINY)
        self.contraction = (
            self.contraction**0.7 * np.clip(step / (self.step + TINY), 0.01, 4) ** 0.3
        )
        self.estimate, self.step = estimate, step

    @property
    def distance_left(self) -> Array:
        """The sum of the steps to come, if they go on shrinking as they have: at least one step."""
        rate = np.clip(self.contraction, 0.5, 0.98)
        return self.step * rate / (1 - rate)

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
            if finished.all():
                break
            if finished.any():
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
        improved = value < (1 - self.progress) * self.best
        self.best = np.where(improved, value, self.best)
        self.waited = np.where(improved, 0, self.waited + 1)
        return self.waited >= self.iterations
