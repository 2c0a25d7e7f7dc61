"""Our solve times beside the peers', on the same cores, as medians of interleaved runs.

A time runs from arrays in memory to the method's own stop, with factoring and initializer and
nothing cached. A run counts only if its error is at most 1e-6.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from fht_cpu import fht

from robustam.calls.local import recover
from robustam.simulate import gaussian_problem, measure, star_target
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.propagation import FarField
from solvers.runtime.arrays import Array, distance, gaussian
from solvers.warm_up import warm_up

ACCURACY = 1e-6
Timer = Callable[[], float]


@dataclass
class Race:
    work: str
    ours: Timer
    against: str
    other: Timer


def timer(run: Callable[[], Any], truth: Array) -> Timer:
    """Seconds for one run, or infinity if it ends too far from the truth."""

    def timed() -> float:
        time.sleep(0.3)  # lets the spinning threads of the previous contender fall asleep
        began = time.perf_counter()
        estimate = run()
        seconds = time.perf_counter() - began
        rows = truth.reshape(-1, truth.shape[-1])
        return (
            seconds
            if distance(np.reshape(estimate, rows.shape), rows).max() <= ACCURACY
            else np.inf
        )

    return timed


def repeated(action: Callable[[], Any]) -> Timer:
    """For a yardstick too quick to time once."""

    def timed() -> float:
        marks = [time.perf_counter()]
        for _ in range(40):
            action()
            marks.append(time.perf_counter())
        return float(np.median(np.diff(marks)))

    return timed


def ours(operator: Any, amplitudes: Array, truth: Array, **fields: Any) -> Timer:
    return timer(lambda: recover(operator, amplitudes, **fields).estimate, truth)


def fastest_peer(kind: str, model: Array, amplitudes: Array, truth: Array) -> tuple[str, Timer]:
    """solvephase under the method, precision, start and tolerance that serve it best here."""
    from solvephase import operators
    from solvephase.algorithms.wirtinger import wirtinger
    from solvephase.backend import get_backend

    def run(method: str, precision: str, tolerance: float, power: int | None) -> Array:
        operator = getattr(operators, kind)(model, backend=get_backend("cpu", precision))
        settings: dict[str, Any] = {
            "tol": tolerance,
            "check_every": 5,
            "power_iterations": power,
            "iterations": 600,
        }
        return wirtinger(operator, amplitudes, method=method, magnitudes=True, seed=0, **settings).x

    def best(
        candidates: list[tuple[str, str, float, int | None]],
    ) -> tuple[str, str, float, int | None]:
        return min(
            candidates, key=lambda c: min(timer(partial(run, *c), truth)() for _ in range(2))
        )

    method, precision, _, _ = best(
        [(m, p, 1e-7, None) for m in ("raf", "taf", "twf", "lbfgs") for p in ("single", "double")]
    )
    chosen = best([(method, precision, t, p) for t in (1e-7, 3e-7) for p in (None, 5, 10, 20)])
    return f"solvephase {chosen}", timer(partial(run, *chosen), truth)


def real_races() -> Iterator[Race]:
    for model in ("zero", "cauchy"):
        p = gaussian_problem(1000, 10_000, 0.3, model, seed=1)
        work, default = f"Real 10000 x 1000, 30% {model}", ours(p.matrix, p.amplitudes, p.signal)
        yield Race(
            work, default, "one float64 A @ x", repeated(partial(np.matmul, p.matrix, p.signal))
        )
        yield Race(
            work,
            default,
            "prox-linear",
            ours(p.matrix, p.amplitudes, p.signal, method="prox-linear", tolerance=3e-7),
        )


def complex_races() -> Iterator[Race]:
    clean, dirty = (
        gaussian_problem(500, 4000, share, "shuffle", is_complex=True, seed=1)
        for share in (0, 0.25)
    )
    default = ours(clean.matrix, clean.amplitudes, clean.signal)
    yield Race(
        "Complex 4000 x 500",
        default,
        *fastest_peer("MatrixOperator", clean.matrix, clean.amplitudes, clean.signal),
    )
    yield Race(
        "The same, 25% shuffle",
        ours(dirty.matrix, dirty.amplitudes, dirty.signal),
        "ourselves with none",
        default,
    )


def diffraction_races() -> Iterator[Race]:
    random = np.random.default_rng(1)
    masks, image = (
        np.exp(2j * np.pi * random.random((8, 256, 256))),
        gaussian(random, (256 * 256,), True),
    )
    operator = CodedDiffractionOperator(masks, FarField((256, 256), centered=False))
    spec = {
        "type": "coded-diffraction",
        "masks": masks,
        "propagation": {"type": "far-field", "centered": False},
    }
    clean, dirty = (measure(operator, image, random, share, "shuffle")[0] for share in (0, 0.25))
    default = ours(spec, clean, image)
    yield Race(
        "Coded diffraction 256 x 256, 8 masks",
        default,
        *fastest_peer("CodedDiffractionOperator", masks, clean, image),
    )
    yield Race("The same, 25% shuffle", ours(spec, dirty, image), "ourselves with none", default)


def hadamard_races() -> Iterator[Race]:
    image, random = star_target(512).ravel(), np.random.default_rng(1)
    amplitudes = measure(
        HadamardOperator((512, 512), modulations=8), image, random, 0.25, "shuffle"
    )[0]
    default = ours(
        {"type": "hadamard", "shape": [512, 512], "modulations": 8, "seed": 0}, amplitudes, image
    )
    for dtype in ("float64", "float32"):
        blocks = np.zeros(amplitudes.shape, dtype)
        pair = repeated(partial(lambda blocks: fht(fht(blocks)), blocks))
        yield Race(
            "Hadamard 512 x 512, k = 8, 25% shuffle",
            default,
            f"fht-cpu there and back, {dtype}",
            pair,
        )


def batch_races() -> Iterator[Race]:
    random = np.random.default_rng(1)
    matrix, signals = gaussian(random, (1024, 128), True), gaussian(random, (256, 128), True)
    amplitudes = np.abs(signals @ matrix.T)
    singly = timer(lambda: [recover(matrix, row).estimate for row in amplitudes], signals)
    yield Race(
        "256 problems, complex 1024 x 128",
        ours(matrix, amplitudes, signals, batch_axis=0),
        "one at a time",
        singly,
    )


RACES = {
    "real": real_races,
    "complex": complex_races,
    "diffraction": diffraction_races,
    "hadamard": hadamard_races,
    "batch": batch_races,
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=RACES, default=list(RACES))
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args(arguments)
    warm_up()
    print("| Work | Ours | Against | Its time | Ours / it | It / ours |\n|---|---|---|---|---|---|")
    for race in (race for name in options.only for race in RACES[name]()):
        mine, theirs = [], [race.other()]
        for _ in range(options.repeats):
            mine.append(race.ours())
            theirs += [race.other()] if theirs[0] < 5 else []
        a, b = statistics.median(mine), statistics.median(theirs)
        print(
            f"| {race.work} | {1e3 * a:.0f} ms | {race.against} | {1e3 * b:.4g} ms | "
            f"{a / b:.3g} | {b / a:.3g} |",
            flush=True,
        )
