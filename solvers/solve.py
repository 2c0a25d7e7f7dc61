"""The entry to the solvers: an operator and amplitudes in, estimates and their verdicts out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from solvers.fitting.prior import NO_PRIOR, Prior
from solvers.fitting.tuning import TUNINGS
from solvers.imaging.frames import Reader
from solvers.imaging.instrument import Instrument, Picture, Share, Task
from solvers.linear_scan.fit import fit_scan
from solvers.linear_scan.polish import polished
from solvers.mixing.advice import reports
from solvers.mixing.fit import fit_linear
from solvers.mixing.overruled import overruled_share
from solvers.operators.base import Operator
from solvers.operators.ptychography import PtychographyOperator
from solvers.options import Options
from solvers.runtime.arrays import TINY, Array, number_type, phase
from solvers.runtime.monitor import Checkpoint, Monitor, Observer, TraceEntry, joined_traces
from solvers.runtime.report import EXACT, RESIDUAL_EDGES, Report
from solvers.runtime.threads import serial_blas

#: A batch is solved in groups of about this many amplitudes, which bounds its memory.
GROUP_ENTRIES = 1 << 19


@dataclass
class Problem:
    """One operator, and a row of amplitudes for each signal. NaN means not measured."""

    operator: Operator
    amplitudes: Array
    options: Options = field(default_factory=Options)
    starts: Array | None = None
    #: True signals, if known. They only add an error to the trace.
    references: Array | None = None
    #: For one ptychographic scan: "known", "refine" from the operator's, or "find" from the data.
    probe: str = "known"
    #: It needs a probe that is known.
    prior: Prior = NO_PRIOR

    def rows(self, chosen: slice) -> "Problem":
        starts, references = (v if v is None else v[chosen] for v in (self.starts, self.references))
        return replace(
            self, amplitudes=self.amplitudes[chosen], starts=starts, references=references
        )


@dataclass
class Solution:
    estimates: Array  # (batch, *signal_shape)
    outliers: Array  # (batch, measurements)
    residual_counts: Array
    reports: list[Report]
    trace: list[TraceEntry]
    seconds: float
    timed_out: bool
    operator: Operator  # with the fitted probe, if there is one
    notes: list[str]


@dataclass
class ImagingProblem:
    """An instrument that takes pictures, and its frames."""

    instrument: Instrument
    read: Reader
    options: Options = field(default_factory=Options)
    start: Array | None = None
    reference: Array | None = None


@dataclass
class ImagingSolution:
    picture: Picture
    trace: list[TraceEntry]
    seconds: float
    timed_out: bool


@dataclass
class FinishedShares:
    """Some of an instrument's shares, one after another."""

    shares: list[Share]
    trace: list[TraceEntry]
    seconds: float
    timed_out: bool


def is_default(options: Options) -> bool:
    """Whether the options leave the algorithm to us. If not, even pictures get the one named."""
    named = (options.method, options.inner_solver, options.refine, options.inner_tolerance)
    return named == ("robust-am", "admm-lad", True, None) and options.initializer in (
        "auto",
        "flat",
    )


def solve_shares(
    problem: ImagingProblem, chosen: range, observer: Observer | None = None
) -> FinishedShares:
    """Each has all the iterations to itself, so that it does not matter which run together."""
    monitor = Monitor(problem.options.time_limit, observer or Observer())
    task, shares = Task(problem.read, problem.options, monitor, problem.start), []
    with serial_blas(), np.errstate(all="ignore"):
        for index in chosen:
            _begin(monitor, problem, problem.options.max_iterations)
            share = problem.instrument.work_on(index, task)
            shares.append({name: np.array(values, order="C") for name, values in share.items()})
    monitor.flush()
    return FinishedShares(shares, monitor.trace, monitor.seconds, monitor.seconds_left <= 0)


def solve_imaging(
    problem: ImagingProblem,
    observer: Observer | None = None,
    resume: Checkpoint | None = None,
    done: Sequence[FinishedShares] = (),
) -> ImagingSolution:
    """`done` has the shares if other workers have solved them, and else they are solved here."""
    options, instrument, start = problem.options, problem.instrument, problem.start
    if instrument.share_count and not done:
        done = [solve_shares(problem, range(instrument.share_count), observer)]
    spent, shape = sum(part.seconds for part in done), instrument.signal_shape
    earlier = resume.trace if resume else None
    monitor = Monitor(options.time_limit - spent, observer or Observer(), earlier)
    _begin(monitor, problem, max(options.max_iterations - monitor.iteration, 1))
    if resume and not resume.state and resume.estimates.size == math.prod(shape):
        start = resume.estimates.reshape(shape)
    shares = [share for part in done for share in part.shares]
    task = Task(problem.read, options, monitor, start, resume, shares)
    with serial_blas(), np.errstate(all="ignore"):
        picture = polished(instrument.reconstruct(task), instrument, task)
        if problem.start is not None and picture.estimate.shape == shape:
            rows = (values.reshape(1, -1) for values in (picture.estimate, problem.start))
            picture.estimate = _with_fixed_phase(*rows).reshape(shape)
    monitor.flush()
    if is_cut := any(part.timed_out for part in done):
        picture.report = replace(picture.report, converged=False)
    timed_out = is_cut or (monitor.seconds_left <= 0 and not picture.report.converged)
    trace = joined_traces([*(part.trace for part in done), monitor.trace])
    return ImagingSolution(picture, trace, spent + monitor.seconds, timed_out)


def _begin(monitor: Monitor, problem: ImagingProblem, iterations: int) -> None:
    reference, monitor.errors = problem.reference, problem.instrument.errors
    monitor.begin(iterations, None if reference is None else reference.reshape(1, -1), None)


def group_size(operator: Operator) -> int:
    return max(GROUP_ENTRIES // operator.rows, 1)


def solve(
    problem: Problem, observer: Observer | None = None, resume: Checkpoint | None = None
) -> Solution:
    operator, options, batch = problem.operator, problem.options, len(problem.amplitudes)
    monitor = Monitor(options.time_limit, observer or Observer(), resume.trace if resume else None)
    iterations = max(options.max_iterations - monitor.iteration, 1)
    estimates = np.zeros((batch, operator.columns), number_type(operator.complex_signal))
    outliers, counts = np.zeros((batch, operator.rows), bool), np.zeros(len(RESIDUAL_EDGES) - 1)
    found: list[Report] = []
    notes: list[str] = []
    size, prior = group_size(operator), problem.prior
    with serial_blas(), np.errstate(all="ignore"):
        operator = prior.restrict(operator)
        tuning = TUNINGS[operator.coupling]
        for rows in (slice(first, first + size) for first in range(0, batch, size)):
            group = problem.rows(rows)
            monitor.begin(iterations, group.references, estimates if batch <= size else None)
            start = resume.estimates if resume else group.starts
            start = None if start is None else prior.picked(start)
            if isinstance(operator, PtychographyOperator) and not prior.is_informative:
                if resume and resume.probe is not None:
                    operator = operator.with_probe(resume.probe)
                judgement, operator, notes = fit_scan(
                    operator, group.amplitudes, start, options, tuning, monitor, probe=group.probe
                )
            else:
                judgement = fit_linear(
                    operator, group.amplitudes, start, options, tuning, monitor, prior
                )
            if prior.is_informative:
                missing = overruled_share(judgement, problem.operator, group.amplitudes, prior)
                judgement.allow_for(missing)
            if monitor.seconds_left <= 0:  # any other verdict rests on checks that take time
                judgement.converged &= judgement.verdict == EXACT
            estimates[rows] = prior.placed(judgement.estimate)
            if not prior.nonnegative:
                estimates[rows] = _with_fixed_phase(estimates[rows], group.starts)
            outliers[rows] = judgement.outliers
            counts += judgement.residual_counts.sum(axis=0)
            found += reports(judgement, operator, group.amplitudes, options)
    monitor.flush()
    operator = problem.operator if prior.is_informative else operator
    return Solution(
        estimates.reshape(batch, *operator.signal_shape),
        outliers,
        counts,
        found,
        monitor.trace,
        monitor.seconds,
        timed_out=monitor.seconds_left <= 0 and not all(report.converged for report in found),
        operator=operator,
        notes=operator.caveats() + notes,
    )


def _with_fixed_phase(estimates: Array, starts: Array | None) -> Array:
    """Amplitudes cannot see a global phase: match the start's, or make the mean positive."""
    if starts is not None:
        unit_starts = starts / (np.abs(starts).max(axis=1, keepdims=True) + TINY)
        return estimates * phase(np.vecdot(estimates, unit_starts))[:, None]
    sizes, totals = np.abs(estimates), estimates.sum(axis=1)
    first_large = (sizes >= 0.55 * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    anchors = estimates[np.arange(len(estimates)), first_large]
    anchors = np.where(np.abs(totals) > 1e-4 * sizes.sum(axis=1), totals, anchors)
    return estimates * phase(anchors).conj()[:, None]
