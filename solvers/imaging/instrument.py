"""What every imaging model takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from solvers.imaging.frames import Reader
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.runtime.arrays import Array, distance
from solvers.runtime.monitor import Checkpoint, Monitor
from solvers.runtime.report import Report

#: The outcome of work that needs no other, such as a tile or some starts. It can be stored.
Share = dict[str, Array]


@dataclass(frozen=True)
class Linear:
    """A picture as a fit with one known operator, which noiseless data can make exact."""

    operator: Operator
    estimate: Array


@dataclass
class Picture:
    estimate: Array
    report: Report
    #: Laid out like the frames.
    outliers: Array
    #: How many sampled residuals fall between each two RESIDUAL_EDGES.
    residual_counts: Array
    #: Entries that were masked, saturated or not measured.
    left_out: int
    #: The share of what varies between frames that the fit predicts in data it never saw.
    explained: float | None = None
    #: The half-period, in pixels, down to which independent fits agree.
    resolution: float | None = None
    #: Of the estimate, in metres.
    pixel_size: list[float] | None = None
    #: What else was fitted, under its name in a result, such as "probe" or "resolution_curve".
    arrays: dict[str, Array] = field(default_factory=dict)
    #: Further fields of a result, ready for JSON, such as "found" or "zernike".
    figures: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    linear: Linear | None = None


@dataclass
class Task:
    """One run of a model on its frames."""

    read: Reader
    options: Options
    monitor: Monitor
    #: A first estimate, in its own shape.
    start: Array | None = None
    resume: Checkpoint | None = None
    #: What each of the instrument's shares found, in their order.
    shares: Sequence[Share] = ()


class Instrument(ABC):
    """A model of an instrument that takes pictures. A constructor only checks its arguments."""

    #: The estimate's, and that of the data with frames along the first axis.
    #: A lone pattern has a first axis of length 1.
    signal_shape: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    #: The same measurements for the methods that take a linear operator, if it has one.
    operator: Operator | None = None
    #: Whether the illumination in `operator` is "known", or theirs to "refine" or "find".
    illumination = "known"
    #: Pieces of work that any worker may do, before `reconstruct` joins them.
    share_count = 0
    #: How often an iteration of the trace goes through all the frames.
    sweeps_per_iteration = 1

    @property
    def rows(self) -> int:
        return math.prod(self.measurement_shape)

    @property
    def frames(self) -> int:
        return self.measurement_shape[0]

    def errors(self, estimates: Array, references: Array) -> Array:
        """Of flat rows, for the trace: without what the instrument cannot see."""
        return distance(estimates, references)

    def work_on(self, share: int, task: Task) -> Share:
        """Its outcome depends on nothing but the frames, the options and `share`."""
        raise IndexError(share)

    @abstractmethod
    def reconstruct(self, task: Task) -> Picture: ...

    @abstractmethod
    def memory_bytes(self) -> float:
        """What a reconstruction needs at its peak, beside the frames that are mapped from files."""
