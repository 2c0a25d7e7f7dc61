"""Whether a method can work on a problem, and what it will cost."""

from robustam.errors import InputError, size_text
from solvers.baselines import BASELINES
from solvers.baselines.base import Baseline
from solvers.imaging.instrument import Instrument
from solvers.inner import INNER_SOLVERS
from solvers.inner.base import InnerSolver
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.solve import ImagingProblem, Problem, group_size

_BASE_BYTES = 200e6
_SMALL_JOB_WORK, _WORK_PER_PIXEL = 1e10, 100
_OVERHEAD_PER_ITERATION = 5e5  # Python's own time, in multiply-adds
_ITERATIONS_PER_STEP = {"admm-lad": 1, "median-rwf": 1, "admm-lp": 20, "subgradient": 24}


def check_method(operator: Operator, batch: int, options: Options, memory_limit: int) -> None:
    field, name, solver = _chosen(options)
    table = INNER_SOLVERS if field == "options.inner_solver" else BASELINES
    if options.method != "robust-am" and options.inner_solver != "admm-lad":
        cause = f"Only robust-am has an inner solver, but the method is {options.method}."
        raise InputError("options.inner_solver", cause, "Leave out one of the two.")

    def fault(candidate: type[InnerSolver | Baseline]) -> str | None:
        if operator.complex_field and not candidate.takes_complex:
            return "is a linear program, which cannot take complex data"
        needed = memory_bytes(operator, batch, candidate)
        if needed > memory_limit:
            return (
                f"needs about {size_text(needed)} of memory here, over the limit of "
                f"{size_text(memory_limit)}"
            )
        return None

    if reason := fault(solver):
        others = [other for other, candidate in table.items() if not fault(candidate)]
        if table is BASELINES and not fault(INNER_SOLVERS["admm-lad"]):
            others.insert(0, "robust-am")
        mend = "Crop or bin the frames, split the batch, or raise ROBUSTAM_MAX_JOB_BYTES."
        raise InputError(
            field, f"{name} {reason}.", f"Use {' or '.join(others)}." if others else mend
        )


def memory_bytes(operator: Operator, batch: int, solver: type[InnerSolver | Baseline]) -> float:
    width, together = 2 if operator.complex_field else 1, min(batch, group_size(operator))
    working = together * (operator.rows * (28 + 16 * width) + operator.columns * 100 * width)
    kept = batch * (operator.rows * 18 + operator.columns * 16 * width)
    return _BASE_BYTES + operator.held_bytes() + working + kept + solver.extra_bytes(operator)


def check_instrument(instrument: Instrument, memory_limit: int) -> None:
    if (needed := instrument.memory_bytes()) > memory_limit:
        cause = (
            f"An estimate of shape {instrument.signal_shape} from these frames needs about "
            f"{size_text(needed)} of memory, over the limit of {size_text(memory_limit)}."
        )
        mend = (
            "Check the positions' units, crop or bin the frames, or raise ROBUSTAM_MAX_JOB_BYTES."
        )
        raise InputError("operator", cause, mend)


def is_small(problem: Problem | ImagingProblem) -> bool:
    """Whether the job ends within seconds even if it uses all its iterations."""
    if isinstance(problem, ImagingProblem):
        entries = problem.instrument.rows * problem.instrument.sweeps_per_iteration
        return entries * problem.options.max_iterations < _SMALL_JOB_WORK / _WORK_PER_PIXEL
    operator, batch, options = problem.operator, len(problem.amplitudes), problem.options
    iterations = options.max_iterations * _inner_iterations(operator, options)
    each = batch * (operator.work + 40 * operator.rows) + _OVERHEAD_PER_ITERATION
    return each * (iterations if options.time_limit > 3 else 100) < _SMALL_JOB_WORK


def _inner_iterations(operator: Operator, options: Options) -> float:
    if options.inner_tolerance is not None:
        return 1e4
    return _ITERATIONS_PER_STEP.get(_chosen(options)[1], 10 * operator.columns)


def _chosen(options: Options) -> tuple[str, str, type[InnerSolver | Baseline]]:
    if options.method == "robust-am":
        return "options.inner_solver", options.inner_solver, INNER_SOLVERS[options.inner_solver]
    return "options.method", options.method, BASELINES[options.method]
