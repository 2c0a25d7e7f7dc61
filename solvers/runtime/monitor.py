"""The trace of a solve, and its budget of time and iterations."""

import copy
import math
import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from solvers.measurements import Measurements
from solvers.runtime.arrays import Array, distance

TraceEntry = dict[str, Any]

# Beyond this length the trace gains only a few entries a second, which bounds its size.
_FULL_TRACE, _THINNED_SECONDS = 5000, 0.2


@dataclass
class Checkpoint:
    """Enough to go on with a solve that was interrupted."""

    estimates: Array
    probe: Array | None
    trace: list[TraceEntry]


class Observer:
    """Watches a solve. Raising from `on_iteration` stops it."""

    def on_iteration(self, entry: TraceEntry) -> None:
        pass

    def wants_checkpoint(self) -> bool:
        return False

    def on_checkpoint(self, checkpoint: Checkpoint) -> None:
        pass


class Monitor:
    """The only holder of the reference signal, so that no solver can see it."""

    def __init__(
        self, time_limit: float, observer: Observer, earlier: list[TraceEntry] | None = None
    ) -> None:
        self.trace = list(earlier or [])
        self._began = time.perf_counter() - (self.trace[-1]["seconds"] if self.trace else 0)
        self._time_limit, self._observer = time_limit, observer
        self._references: Array | None = None
        self._latest: Array | None = None
        self.iteration = self.trace[-1]["iteration"] if self.trace else 0
        self._held_back: TraceEntry | None = None
        self.iterations_left = 0
        self.attempt = 1

    def begin(self, iterations: int, references: Array | None, latest: Array | None) -> None:
        """Start on a batch. Where it is checkpointed, `latest` collects its estimates."""
        self.iterations_left, self._references, self._latest = iterations, references, latest
        self.attempt = 1

    def aside(self, iterations: int) -> Self:
        """A monitor on the same clock, for a side calculation that leaves no trace."""
        aside = copy.copy(self)
        aside.trace, aside._observer, aside._held_back = [], Observer(), None
        aside.begin(iterations, None, None)
        return aside

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float:
        return self._time_limit - self.seconds

    @property
    def exhausted(self) -> bool:
        return self.iterations_left <= 0 or self.seconds_left <= 0

    def record(
        self,
        stage: str,
        data: Measurements,
        estimate: Array,
        predicted: Array,
        step: Array,
        inner_iterations: int,
    ) -> None:
        """Note one iteration. A batch gives its mean objective and its worst step and error."""
        objectives = data.objective(predicted).tolist()
        objective = sum(objectives) / len(objectives)
        self.note(stage, data, estimate, objective, step.max(), inner_iterations)

    def note(
        self,
        stage: str,
        data: Measurements,
        estimate: Array,
        objective: float,
        step: float,
        inner_iterations: int,
    ) -> None:
        """The same, for an iteration whose objective is known."""
        self.iteration, self.iterations_left = self.iteration + 1, self.iterations_left - 1
        entry: TraceEntry = {
            "iteration": self.iteration,
            "objective": _finite(objective),
            "step": _finite(step),
            "inner_iterations": inner_iterations,
            "seconds": self.seconds,
            "stage": stage,
            "attempt": self.attempt,
        }
        if self._references is not None:
            errors = distance(estimate * data.scale[:, None], self._references[data.problems])
            entry["error"] = _finite(errors.max())
        if self._held_back:
            entry["inner_iterations"] += self._held_back["inner_iterations"]
        self._held_back = entry
        if (
            len(self.trace) >= _FULL_TRACE
            and self.seconds - self.trace[-1]["seconds"] < _THINNED_SECONDS
        ):
            return
        self.flush()
        if self._latest is not None and self._observer.wants_checkpoint():
            self._latest[data.problems] = estimate * data.scale[:, None]
            probe = getattr(data.operator, "probe", None)
            self._observer.on_checkpoint(Checkpoint(self._latest, probe, self.trace))

    def flush(self) -> None:
        if entry := self._held_back:
            self._held_back = None
            self.trace.append(entry)
            self._observer.on_iteration(entry)


def _finite(value: Any) -> float:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else float(np.finfo(np.float64).max)
