"""The experiments of Kim and Lee's paper, each drawn as a figure."""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.trials import METHODS, SUCCESS, in_parallel, solved, solved_with
from robustam.simulate import gaussian_problem, measure
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.matrix import MatrixOperator
from solvers.options import Options
from solvers.runtime.arrays import Array, distance
from solvers.solve import Problem, solve
from solvers.warm_up import warm_up

MODELS = ("cauchy", "uniform", "zero")
COLOURS = {"Robust-AM": "tab:blue", "Prox-linear": "tab:red", "Default": "tab:green"}


@dataclass
class Grid:
    ratios: Sequence[float]
    fractions: Sequence[float]
    trials: int
    dimensions: Sequence[int]
    matrices: int
    signals: int
    modulations: Sequence[int]
    digits: int
    digit_file: Path = Path()


SMALL = Grid(
    (2, 3, 4, 6, 8, 10), (0, 0.1, 0.2, 0.3, 0.4), 5, range(20, 101, 20), 4, 10, (2, 3, 4, 6, 8), 4
)
FULL = Grid(
    range(1, 13), np.linspace(0, 0.4, 9).tolist(), 20, range(10, 101, 10), 20, 30, range(1, 13), 50
)


def panels(rows: int, columns: int, width: float = 3.6, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def heat_map(
    axes: Any, rates: Array, across: Sequence[float], up: Sequence[float], **labels: str
) -> None:
    axes.imshow(rates.T, "gray", vmin=0, vmax=1, origin="lower", aspect="auto")
    axes.set_xticks(range(len(across)), [f"{value:g}" for value in across])
    axes.set_yticks(range(len(up)), [f"{value:g}" for value in up])
    axes.set(**labels)


def report_shortfall(name: str, rates: Array, trials: int) -> None:
    """`rates` has the methods along its first axis, with the default last."""
    behind = np.rint((rates[:-1].max(axis=0) - rates[-1]) * trials)
    means = ", ".join(
        f"{method} {rate.mean():.0%}" for method, rate in zip(METHODS, rates, strict=True)
    )
    print(
        f"{name}: {means}. The default trails another method in {(behind > 0).sum()} of "
        f"{behind.size} cells, by at most {behind.max():.0f} of {trials}."
    )


def error_against_time(grid: Grid) -> Figure:
    figure, (row,) = panels(1, 2, 4.5)
    for axes, model in zip(row, ("zero", "cauchy"), strict=True):
        problem = gaussian_problem(1000, 10_000, 0.3, model, seed=1)
        for method, colour in COLOURS.items():
            trace = solved(problem, METHODS[method])[0].trace
            axes.loglog(
                [e["seconds"] for e in trace],
                [e["error"] for e in trace],
                color=colour,
                label=method,
            )
        axes.set(title=model, xlabel="seconds", ylabel="error")
    row[0].legend()
    return figure


def _recovers_all(unknowns: int, rows: int, signals: int, seed: int) -> bool:
    random = np.random.default_rng(seed)
    operator, truths = (
        MatrixOperator(random.standard_normal((rows, unknowns))),
        random.standard_normal((signals, unknowns)),
    )
    amplitudes = np.array([measure(operator, truth, random, 0.25, "cauchy")[0] for truth in truths])
    estimates = solve(Problem(operator, amplitudes, METHODS["Robust-AM"])).estimates
    return bool(distance(estimates, truths).max() < SUCCESS)


def transition_over_size(grid: Grid) -> Figure:
    rows = range(100, 1101, 100)
    cases = itertools.product(grid.dimensions, rows, [grid.signals], range(grid.matrices))
    rates = np.reshape(
        in_parallel(_recovers_all, cases), (len(grid.dimensions), len(rows), -1)
    ).mean(axis=2)
    figure, ((axes,),) = panels(1, 1, 4.2, 3.4)
    heat_map(
        axes, rates, grid.dimensions, rows, xlabel="d", ylabel="m", title="Robust-AM, 25% Cauchy"
    )
    return figure


def _recovers(method: str, model: str, ratio: float, fraction: float, seed: int) -> bool:
    return (
        solved(
            gaussian_problem(100, round(100 * ratio), fraction, model, seed=seed), METHODS[method]
        )[1]
        < SUCCESS
    )


def transition_over_outliers(grid: Grid) -> Figure:
    sides: list[Any] = [METHODS, MODELS, grid.ratios, grid.fractions, range(grid.trials)]
    rates = np.reshape(
        in_parallel(_recovers, itertools.product(*sides)), list(map(len, sides))
    ).mean(axis=-1)
    report_shortfall("Gaussian", rates, grid.trials)
    figure, all_axes = panels(len(MODELS), len(METHODS), 2.5, 2.2)
    for (column, method), (row, model) in itertools.product(enumerate(METHODS), enumerate(MODELS)):
        heat_map(
            all_axes[row, column],
            rates[column, row],
            grid.ratios,
            grid.fractions,
            title=f"{method}, {model}",
            xlabel="m/d",
            ylabel="outliers",
        )
    return figure


def _errors_by_iteration(method: str, fraction: float, seed: int) -> Array:
    # As in the paper, an iteration here is a whole subproblem.
    whole = Options(
        refine=False, initializer="median-spectral", inner_tolerance=1e-4, max_iterations=40
    )
    problem = gaussian_problem(200, 1500, fraction, "zero", seed=seed)
    errors = [
        entry["error"]
        for entry in solved(problem, whole if method == "Robust-AM" else METHODS[method])[0].trace
    ]
    return np.pad(errors, (0, 40), mode="edge")[:40]


def error_against_iteration(grid: Grid) -> Figure:
    figure, (row,) = panels(1, 3)
    for axes, fraction in zip(row, (0.1, 0.2, 0.3), strict=True):
        for method in ("Robust-AM", "Prox-linear"):
            errors = in_parallel(
                _errors_by_iteration, [(method, fraction, seed) for seed in range(10)]
            )
            axes.semilogy(
                range(1, 41), np.median(errors, axis=0), color=COLOURS[method], label=method
            )
        axes.set(title=f"{fraction:.0%} zeros", xlabel="iteration", ylabel="median error")
    row[0].legend()
    return figure


def _digit_estimate(
    method: str, modulations: int, fraction: float, numbered: tuple[int, Array]
) -> tuple[Array, float]:
    seed, digit = numbered
    operator = HadamardOperator((16, 16), modulations=modulations, seed=seed)
    amplitudes = measure(operator, digit, np.random.default_rng(seed), fraction)[0]
    solution, error = solved_with(operator, amplitudes, digit, METHODS[method])
    return solution.estimates[0] * np.sign(solution.estimates.ravel() @ digit), error


def digits(grid: Grid) -> Figure:
    numbered = list(enumerate(np.loadtxt(grid.digit_file, max_rows=grid.digits)[:, 1:]))
    sides: list[Any] = [METHODS, grid.modulations, grid.fractions, numbered]
    errors = [error for _, error in in_parallel(_digit_estimate, itertools.product(*sides))]
    rates = (np.reshape(errors, list(map(len, sides))) < SUCCESS).mean(axis=-1)
    report_shortfall("Digits", rates, grid.digits)
    figure, (examples, maps) = panels(2, len(METHODS), 2.5, 2.4)
    for example, axes, method, rate in zip(examples, maps, METHODS, rates, strict=True):
        estimate, error = _digit_estimate(method, 6, 0.2, numbered[0])
        example.imshow(estimate, "gray", vmin=-1, vmax=1)
        example.set(title=method, xlabel=f"error {error:.0e}", xticks=[], yticks=[])
        heat_map(axes, rate, grid.modulations, grid.fractions, xlabel="k", ylabel="zeros")
    return figure


def theorem_constants(grid: Grid) -> Figure:
    eta, root = np.linspace(0, 0.25, 100), np.sqrt(2 / np.pi)
    c0 = 4 / (25 * np.pi) * (root + np.sqrt(2 * np.log(25 * np.e * np.pi / 4))) + 1 / (
        625 * np.sqrt(np.pi)
    )
    c_eta = (1 - 2 * eta) * root - c0 - (1 + np.sqrt(eta)) / 250
    rate, amplification = c0 / c_eta, 1 / (c_eta - c0)
    print(
        f"Theorem: the rate runs from {rate[0]:.3f} to {rate[-1]:.3f}, and the error "
        f"constant from {amplification[0]:.2f} to {amplification[-1]:.1f}."
    )
    figure, (row,) = panels(1, 2)
    for axes, values, name in zip(
        row,
        (rate, amplification),
        (r"rate $\nu_\eta$", r"error constant $\lambda_\eta$"),
        strict=True,
    ):
        axes.plot(eta, values)
        axes.set(xlabel=r"$\eta$", title=name)
    return figure


EXPERIMENTS = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        error_against_time,
        transition_over_size,
        transition_over_outliers,
        error_against_iteration,
        digits,
        theorem_constants,
    )
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--full", action="store_true", help="the paper's own grid sizes: hours")
    parser.add_argument("--output", type=Path, default=Path("docs/images"))
    parser.add_argument(
        "--digits",
        type=Path,
        default=Path("../shared/data/measured/zip.test.gz"),
        help="the USPS test set",
    )
    options = parser.parse_args(arguments)
    grid = FULL if options.full else SMALL
    grid.digit_file = options.digits
    options.output.mkdir(parents=True, exist_ok=True)
    warm_up()
    for name in options.only:
        if name == "digits" and not grid.digit_file.exists():
            print(
                f"Skipped the digits: {grid.digit_file} is missing. Name zip.test.gz with --digits."
            )
            continue
        EXPERIMENTS[name](grid).savefig(path := options.output / f"{name}.png", dpi=80)
        print(f"Wrote {path}", flush=True)
