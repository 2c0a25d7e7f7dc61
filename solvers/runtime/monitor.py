"""The trace of a solve, and its budget of time and iterations."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from solvers.runtime.arrays import Array, distance
from solvers.runtime.clock import CLOCK

TraceEntry = dict[str, Any]

# Beyond this length the trace gains only a few entries a second, which bounds its size.
_FULL_TRACE, _THINNED_SECONDS = 5000, 0.2


@dataclass
class Snapshot:
    """A solver's present estimates in the caller's units, with one flat row for each problem."""

    estimates: Array
    probe: Array | None = None
    state: dict[str, Array] = field(default_factory=dict)
    #: The rows of the batch that these are, if not all.
    problems: Array | None = None
    #: Of the one estimate, from a solver that may change it.
    shape: tuple[int, ...] | None = None
    #: The light that each entry of the estimate has received, from 0 to 1.
    coverage: Array | None = None

    @property
    def rows(self) -> Array | slice:
        return slice(None) if self.problems is None else self.problems


@dataclass
class Checkpoint:
    """Enough to go on with a solve that was interrupted."""

    estimates: Array
    probe: Array | None
    trace: list[TraceEntry]
    #: Any further arrays of the solver's.
    state: dict[str, Array] = field(default_factory=dict)
    shape: tuple[int, ...] | None = None
    coverage: Array | None = None

    def signals(self, usual_shape: tuple[int, ...]) -> Array:
        """The estimates along the first axis, each in its own shape."""
        return self.estimates.reshape(-1, *(self.shape or usual_shape))


#: Gives the solver's own arrays, which change with its next iteration. None for a batch that is
#: solved in several groups.
SoFar = Callable[[], Checkpoint | None]


class Observer:
    """Watches a solve. Raising from any `on_` method aborts it."""

    def on_iteration(self, entry: TraceEntry) -> None:
        pass

    def on_estimate(self, entry: TraceEntry, so_far: SoFar) -> None:
        """Follows `on_iteration`. The estimate costs nothing unless `so_far` is called."""

    def on_side_iteration(self) -> None:
        """A side calculation, which leaves no trace, has taken a step."""

    def wants_stop(self) -> bool:
        """Whether to end as at the time limit, with the estimate so far."""
        return False

    def wants_checkpoint(self) -> bool:
        return False

    def on_checkpoint(self, checkpoint: Checkpoint) -> None:
        pass


class _Aside(Observer):
    def __init__(self, watcher: Observer) -> None:
        self.watcher = watcher

    def on_iteration(self, entry: TraceEntry) -> None:
        self.watcher.on_side_iteration()

    def on_side_iteration(self) -> None:
        self.watcher.on_side_iteration()

    def wants_stop(self) -> bool:
        return self.watcher.wants_stop()


class Monitor:
    """The only holder of the reference signal, so that no solver can see it."""

    def __init__(
        self, time_limit: float, observer: Observer, earlier: list[TraceEntry] | None = None
    ) -> None:
        self.trace = list(earlier or [])
        self._began = CLOCK.now() - (self.trace[-1]["seconds"] if self.trace else 0)
        self._time_limit, self._observer = time_limit, observer
        self._references: Array | None = None
        self._latest: Array | None = None
        self.iteration = self.trace[-1]["iteration"] if self.trace else 0
        self._held_back: TraceEntry | None = None
        self.iterations_left = 0
        self.attempt = 1
        #: How estimates are compared with their references.
        self.errors: Callable[[Array, Array], Array] = distance

    def begin(self, iterations: int, references: Array | None, latest: Array | None) -> None:
        """Start on a batch. Where it is checkpointed, `latest` collects its estimates."""
        self.iterations_left, self._references, self._latest = iterations, references, latest
        self.attempt = 1

    def aside(self, iterations: int) -> Self:
        """A monitor on the same clock, for a side calculation that leaves no trace."""
        aside = copy.copy(self)
        aside.trace, aside._observer, aside._held_back = [], _Aside(self._observer), None
        aside.begin(iterations, None, None)
        return aside

    @property
    def seconds(self) -> float:
        return CLOCK.now() - self._began

    @property
    def seconds_left(self) -> float:
        return 0 if self._observer.wants_stop() else self._time_limit - self.seconds

    @property
    def exhausted(self) -> bool:
        return self.iterations_left <= 0 or self.seconds_left <= 0

    def note(
        self,
        stage: str,
        objective: float,
        step: float,
        snapshot: Callable[[], Snapshot],
        inner_iterations: int = 1,
    ) -> None:
        """Note one iteration. `snapshot` is called only if somebody needs the estimate."""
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
        present = None
        if self._references is not None:
            present = snapshot()
            references = self._references[present.rows]
            is_comparable = references.shape == present.estimates.shape
            errors = self.errors(present.estimates, references) if is_comparable else np.ones(1)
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

        def so_far() -> Checkpoint | None:
            nonlocal present
            present = present or snapshot()
            return self._gathered(present)

        self._observer.on_estimate(entry, so_far)
        if self._observer.wants_checkpoint() and (checkpoint := so_far()):
            self._observer.on_checkpoint(checkpoint)

    def _gathered(self, present: Snapshot) -> Checkpoint | None:
        estimates = present.estimates
        if present.shape is None:
            if self._latest is None:
                return None
            estimates = self._latest
            estimates[present.rows] = present.estimates
        return Checkpoint(
            estimates, present.probe, self.trace, present.state, present.shape, present.coverage
        )

    def flush(self) -> None:
        if entry := self._held_back:
            self._held_back = None
            self.trace.append(entry)
            self._observer.on_iteration(entry)


def joined_traces(traces: list[list[TraceEntry]]) -> list[TraceEntry]:
    """The traces of a job's parts, as if they had run one after another."""
    joined: list[TraceEntry] = []
    for trace in traces:
        offsets = {name: joined[-1][name] for name in ("iteration", "seconds") if joined}
        joined += [
            entry | {name: entry[name] + by for name, by in offsets.items()} for entry in trace
        ]
    return joined


def _finite(value: Any) -> float:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else float(np.finfo(np.float64).max)
