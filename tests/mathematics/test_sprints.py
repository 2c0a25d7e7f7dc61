"""The compiled loops of small problems, against the stages that they stand in for."""

import itertools
from operator import attrgetter

import numpy as np
import pytest

from robustam.simulate import measure
from solvers import sprint
from solvers.measurements import Measurements
from solvers.mixing.finish import InlierFit
from solvers.mixing.weights import screened_weights
from solvers.operators.matrix import MatrixOperator
from solvers.options import Options
from solvers.robust_am import RobustAmUntilSettled
from solvers.runtime.arrays import gaussian, is_single
from solvers.runtime.monitor import Monitor, Observer
from solvers.solve import Problem, solve
from solvers.starts.expectation import ExpectationPropagation

every_field = pytest.mark.parametrize(
    ("complex_rows", "complex_signal"), list(itertools.product([False, True], repeat=2))
)
STAGES = {
    "start": lambda data, start: ExpectationPropagation(data, start, overlap=0.6),
    "robust-am": lambda data, start: RobustAmUntilSettled(
        data, start, screened_weights(data) * np.linspace(0.3, 2, 150, dtype="f"), Options(), 6
    ),
    "finish": lambda data, start: InlierFit(data, start, 1e-9),
}
#: What later steps read of each stage.
OUTCOMES = {
    "start": ("weights", "variance", "outliers.mass"),
    "robust-am": ("residual",),
    "finish": ("weights", "variance", "outliers.mass", "inlier_count", "converged"),
}
every_stage = pytest.mark.parametrize("stage", STAGES)


def small_problem(complex_rows=False, complex_signal=False, noise=0.0, seed=0):
    """With uneven rows and columns, a negative amplitude and one that was not measured."""
    random = np.random.default_rng(seed)
    matrix = gaussian(random, (150, 7), complex_rows) * np.logspace(0, 3, 7)
    matrix *= 10 ** random.uniform(-2, 2, (150, 1))
    operator = MatrixOperator(matrix, complex_signal=complex_signal)
    signal = gaussian(random, (7,), complex_signal) / np.logspace(0, 3, 7)
    balanced = operator.balanced()
    amplitudes = measure(balanced, signal, random, 0.2, "shuffle", noise)[0] / balanced.row_weights
    amplitudes[:2] = -1, np.nan
    start = signal * (1 + 0.1 * gaussian(random, (7,), complex_signal))
    return operator, amplitudes[None], signal[None], start[None]


def ran(stage, problem, iterations=60, most=None):
    operator, amplitudes, signal, start = problem
    data, monitor = Measurements(operator.balanced(), amplitudes), Monitor(600, Observer())
    monitor.begin(iterations, signal, None)
    return STAGES[stage](data, start / data.scale).run(monitor, most), monitor.trace


def numbers(trace):
    return np.array([[entry[name] for name in ("objective", "step", "error")] for entry in trace])


@pytest.fixture
def only_sprints(monkeypatch):
    for stage in (ExpectationPropagation, RobustAmUntilSettled, InlierFit):
        monkeypatch.setattr(stage, "advance", None)


@every_stage
@every_field
@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_sprint_goes_the_same_way(
    only_sprints, monkeypatch, stage, complex_rows, complex_signal, noise
):
    problem = small_problem(complex_rows, complex_signal, noise)
    most = 4 if stage == "start" and noise else None  # after that, it magnifies any rounding
    compiled, trace = ran(stage, problem, most=most)
    monkeypatch.undo()
    monkeypatch.setattr(MatrixOperator, "real_maps", lambda _: None)
    stepwise, expected = ran(stage, problem, most=most)

    assert len(trace) == len(expected) > 2
    rounding = 1e-6 if is_single(compiled.predicted) else 1e-10
    np.testing.assert_allclose(numbers(trace), numbers(expected), rtol=1e-4, atol=rounding)
    for read in map(attrgetter, ("estimate", "predicted", "iteration", *OUTCOMES[stage])):
        np.testing.assert_allclose(read(compiled), read(stepwise), rtol=1e-4, atol=rounding)


@every_stage
@every_field
def test_pauses_change_nothing(only_sprints, monkeypatch, stage, complex_rows, complex_signal):
    problem = small_problem(complex_rows, complex_signal, noise=0.03)
    whole, expected = ran(stage, problem)
    monkeypatch.setattr(sprint, "_LONGEST_SPRINT", 2)
    paused, trace = ran(stage, problem)
    np.testing.assert_array_equal(numbers(trace), numbers(expected))
    np.testing.assert_array_equal(paused.estimate, whole.estimate)


@every_stage
def test_a_sprint_keeps_to_its_budget(only_sprints, stage):
    problem = small_problem(noise=0.03)
    assert len(ran(stage, problem)[1]) > 3
    assert len(ran(stage, problem, iterations=3)[1]) == 3
    assert len(ran(stage, problem, most=2)[1]) == 2


def test_an_observer_can_stop_a_fit_with_no_limit(only_sprints):
    class Cancelled(Observer):
        def on_iteration(self, entry):
            if entry["stage"] == "finish":
                raise InterruptedError

    operator, amplitudes, *_ = small_problem()
    with pytest.raises(InterruptedError):
        solve(
            Problem(operator, amplitudes, Options(tolerance=0, max_iterations=10**9)), Cancelled()
        )
