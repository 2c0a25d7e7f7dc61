"""The default method: start, Robust-AM, final fit, and another start while the fit is poor."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from solvers.fitting.measurements import Measurements
from solvers.fitting.prior import NO_PRIOR, Prior
from solvers.fitting.tuning import Tuning
from solvers.fitting.weights import screened_weights
from solvers.mixing.finish import InlierFit
from solvers.mixing.verdict import Judgement
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.robust_am import RobustAmUntilSettled
from solvers.runtime.arrays import Array, distance, seeded
from solvers.runtime.monitor import Monitor
from solvers.runtime.report import EXACT, UNRELIABLE
from solvers.starts import classic, directions
from solvers.starts.expectation import ExpectationPropagation

Initializer = Callable[[Measurements, np.random.Generator, Monitor], Array]

INITIALIZERS: dict[str, Initializer] = {
    "median-spectral": classic.median_spectral,
    "duchi-ruan": classic.duchi_ruan,
    "flat": directions.flat,
}

_MOST_START_ITERATIONS = 200
_PATIENCE = 30
_FEWEST_ITERATIONS_TO_RETRY = 40
_NO_CLEAR_MAJORITY = 0.55
_DOUBTFUL_VARIANCE = 0.05
_SAME_SIGNAL, _GOOD_FIT = 0.1, 0.03


@dataclass(frozen=True)
class Attempt:
    initializer: Initializer
    #: The share of the signal's power that expectation propagation credits the guess with.
    #: None goes straight to Robust-AM.
    overlap: float | None = None
    isotropic: bool = False
    damping: float = 0.85
    trusts_zeros: bool = False
    positive: bool = False


def _random_attempts(*overlaps: float) -> Iterator[Attempt]:
    for overlap in itertools.cycle(overlaps):
        yield Attempt(directions.uninformed, overlap, isotropic=True, damping=0.7)


def automatic_attempts(data: Measurements) -> Iterator[Attempt]:
    """Starts in the order of their promise."""
    operator, flat_first = data.operator, data.tuning.first_guess == "flat"
    if data.prior.nonnegative:
        yield Attempt(directions.flat, 0.6, positive=True)
        yield Attempt(directions.flat, 0.25, positive=True, damping=0.5)
    if flat_first:
        yield Attempt(directions.flat, trusts_zeros=True)
        yield Attempt(directions.flat)
    scarce = operator.rows < 4 * operator.unknowns
    yield Attempt(directions.spectral, 0.3, isotropic=scarce)
    yield Attempt(directions.spectral, 0.15, isotropic=not scarce, damping=0.6)
    yield Attempt(directions.equal_phases)
    if not flat_first:
        yield Attempt(directions.flat, trusts_zeros=True)
    yield Attempt(classic.median_spectral, trusts_zeros=True)
    if operator.work < 1e7:
        yield from _random_attempts(0.1, 0.6, 0.3)


def begin(
    attempt: Attempt, data: Measurements, random: np.random.Generator, monitor: Monitor
) -> tuple[Array, Array]:
    """A start, and a weight for each measurement."""
    estimate = attempt.initializer(data, random, monitor)
    most = min(_MOST_START_ITERATIONS, monitor.iterations_left // 2)
    if attempt.overlap is None or monitor.exhausted or most == 0:
        if attempt.overlap is not None:
            estimate = classic.with_field_size(data, estimate, np.ones(len(data)))
        return estimate, screened_weights(data, attempt.trusts_zeros)
    refined = ExpectationPropagation(
        data,
        estimate,
        overlap=attempt.overlap,
        isotropic=attempt.isotropic,
        positive=attempt.positive,
        damping=attempt.damping,
    )
    del estimate
    refined.run(monitor, most)
    # Where it ends far from the data, its idea of the outliers is worse than none.
    doubtful = (refined.variance > _DOUBTFUL_VARIANCE) | (not data.tuning.keeps_start_weights)
    if doubtful.any():
        refined.weights[doubtful] = screened_weights(data)[doubtful]
    return refined.estimate, refined.weights


class Search:
    def __init__(
        self,
        operator: Operator,
        amplitudes: Array,
        options: Options,
        tuning: Tuning,
        monitor: Monitor,
        prior: Prior = NO_PRIOR,
    ) -> None:
        self.operator, self.options, self.monitor = operator, options, monitor
        self.data = Measurements(operator.balanced(), amplitudes, tuning, prior)
        self.random = seeded(options.seed)

    def run(self, start: Array | None) -> Judgement:
        data, monitor = self.data, self.monitor
        attempts = self._attempts(start)
        best = self._try(next(attempts), data, monitor)
        trace_ends_on_best = True
        for attempt in attempts:
            rows = np.flatnonzero(self._worth_retrying(best))
            if not len(rows):
                break
            if monitor.exhausted or monitor.iterations_left < _FEWEST_ITERATIONS_TO_RETRY:
                best.converged[rows] = False
                break
            monitor.attempt += 1
            other = self._try(attempt, data if len(rows) == len(data) else data.take(rows), monitor)
            trace_ends_on_best = all(best.adopt_better(rows, other))
            # An attempt that was cut short might have done better, had it gone on.
            best.converged[rows] &= other.converged | (best.verdict[rows] != UNRELIABLE)
            del other
        if start is None and self.options.initializer == "auto" and self._confirm(best):
            trace_ends_on_best = False
        if (self._challenge(best) or not trace_ends_on_best) and monitor.iterations_left > 0:
            estimate = best.estimate / data.scale[:, None]
            objective = data.objective(data.operator.forward(estimate)).mean()
            monitor.note("best", objective, 0, partial(data.snapshot, estimate), 0)
        return best

    def _attempts(self, start: Array | None) -> Iterator[Attempt]:
        trusts_zeros = self.data.tuning.first_guess == "flat"
        if start is not None:
            given = start / self.data.scale[:, None]
            yield Attempt(lambda data, *_: given[data.problems], trusts_zeros=trusts_zeros)
        if self.options.initializer == "auto":
            yield from automatic_attempts(self.data)
        elif start is None:
            yield Attempt(INITIALIZERS[self.options.initializer], trusts_zeros=trusts_zeros)

    def _worth_retrying(self, best: Judgement) -> Array:
        """Another start cannot help where there are no more measurements than unknowns."""
        enough = self.data.measured_count > self.operator.unknowns
        return (best.verdict == UNRELIABLE) & enough & (best.plausible_count > 0)

    def _try(self, attempt: Attempt, data: Measurements, monitor: Monitor) -> Judgement:
        estimate, weights = begin(attempt, data, self.random, monitor)
        patience = _PATIENCE if attempt.overlap is None else data.tuning.patience_after_start
        descent = RobustAmUntilSettled(data, estimate, weights, self.options, patience)
        del estimate
        estimate = descent.run(monitor, max(monitor.iterations_left * 2 // 3, 1)).estimate
        noise = 2 * descent.residual
        del descent, weights
        best = self._finish(data, estimate, monitor, None, noise)
        rows = np.flatnonzero(best.verdict != EXACT)
        if data.operator is self.operator or not len(rows):
            return best
        if monitor.exhausted:
            best.converged[rows] = False
            return best
        # Detector noise is often the same on every row, whatever the row's length.
        estimate = best.estimate[rows] / data.scale[rows, None]
        other = self._finish(data.take(rows), estimate, monitor, self.operator)
        best.adopt_better(rows, other)
        best.converged[rows] &= other.converged
        return best

    def _finish(
        self,
        data: Measurements,
        estimate: Array,
        monitor: Monitor,
        unbalanced: Operator | None,
        noise: Array | None = None,
    ) -> Judgement:
        fit = InlierFit(data, estimate, self.options.tolerance, unbalanced)
        if noise is not None:  # least absolute deviations leaves too many residuals near zero
            fit.variance = np.maximum(fit.variance, noise**2)
        # After a restart, one iteration stays free for the entry that names the best attempt.
        fit.run(monitor, monitor.iterations_left - (monitor.attempt > 1))
        fit.settle(1 if fit.converged.all() else 20)
        return Judgement(fit, fit.converged)

    def _confirm(self, best: Judgement) -> bool:
        """A false minimum, such as the signal with whole regions flipped, passes for a noisy
        fit. So go on from other starts, until one of them finds the best signal again."""
        pending, replaced = (best.verdict != UNRELIABLE) & ~best.is_noiseless, False
        doubted = np.zeros_like(pending)
        attempts = _random_attempts(0.1, 0.3, 0.6)
        for attempt in itertools.islice(attempts, self.data.tuning.second_opinions):
            rows = np.flatnonzero(pending)
            if not len(rows) or self.monitor.seconds_left <= 0:
                break
            other = self._try(attempt, self.data.take(rows), self.monitor.aside(300))
            apart = distance(other.estimate, best.estimate[rows])
            agrees = apart < np.maximum(_SAME_SIGNAL, 2 * best.expected_error[rows])
            is_rival = other.noise_level < np.maximum(2 * best.noise_level[rows], _GOOD_FIT)
            is_rival &= other.inlier_count > 0.8 * best.inlier_count[rows]
            doubted[rows] = ~agrees & (doubted[rows] | is_rival)
            adopted = ~agrees | other.is_noiseless
            replaced |= any(best.adopt_better(rows[adopted], other.take(adopted)))
            pending[rows] = ~agrees & ~best.is_noiseless[rows]
        best.reproduced &= ~(pending & doubted)
        return replaced

    def _challenge(self, best: Judgement) -> bool:
        """Where the inliers are no clear majority, see if the rest fit a signal of their own."""
        minority = best.inlier_count < _NO_CLEAR_MAJORITY * best.plausible_count
        rows = np.flatnonzero(minority & (best.verdict != UNRELIABLE))
        if not len(rows):
            return False
        data = self.data.take(rows)
        attempt = Attempt(directions.spectral, 0.3, isotropic=True)
        rival = self._try(attempt, data.without(~best.outliers[rows]), self.monitor.aside(300))
        best.converged[rows] &= self.monitor.seconds_left > 0
        found = rival.verdict != UNRELIABLE
        if not found.any():
            return False
        rows, data = rows[found], data.take(found)
        estimate = rival.estimate[found] / data.scale[:, None]
        rival = self._finish(data, estimate, self.monitor.aside(100), None)
        counts = np.sort([rival.inlier_count, best.inlier_count[rows]], axis=0)
        replaced = best.adopt_better(rows, rival)
        best.unrivalled[rows] = counts[0] < 0.85 * counts[1]
        return bool(replaced.any())
