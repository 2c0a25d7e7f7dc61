"""Running many small solves on all cores."""

import multiprocessing
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from robustam.simulate import GaussianProblem
from solvers.operators.base import Operator
from solvers.operators.matrix import MatrixOperator
from solvers.options import Options
from solvers.runtime.arrays import Array, distance
from solvers.runtime.threads import core_count
from solvers.solve import Problem, Solution, solve
from solvers.warm_up import warm_up

Outcome = TypeVar("Outcome")
SUCCESS = 1e-4

METHODS = {
    "RobustPhaseMax": Options(method="robust-phasemax"),
    "Median-RWF": Options(method="median-rwf"),
    "Prox-linear": Options(method="prox-linear", max_iterations=150),
    "Robust-AM": Options(refine=False, initializer="median-spectral"),
    "Default": Options(),
}


def solved(problem: GaussianProblem, options: Options | None = None) -> tuple[Solution, float]:
    return solved_with(MatrixOperator(problem.matrix), problem.amplitudes, problem.signal, options)


def solved_with(
    operator: Operator, amplitudes: Array, signal: Array, options: Options | None = None
) -> tuple[Solution, float]:
    truth = signal.reshape(1, -1)
    solution = solve(
        Problem(operator, amplitudes.reshape(1, -1), options or Options(), references=truth)
    )
    return solution, float(distance(solution.estimates.reshape(1, -1), truth)[0])


def in_parallel(
    function: Callable[..., Outcome], arguments: Iterable[tuple[Any, ...]]
) -> list[Outcome]:
    warm_up()
    with multiprocessing.get_context("fork").Pool(core_count()) as pool:
        return pool.starmap(function, arguments, chunksize=1)
