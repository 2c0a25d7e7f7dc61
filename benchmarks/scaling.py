"""Time and peak memory as problems grow about tenfold."""

import time
import tracemalloc
from typing import Any

from robustam.calls.local import recover
from robustam.simulate import simulated_request
from solvers.warm_up import warm_up

#: Operator, its two sizes and ratios, and how its work should grow between them.
CASES = [
    ("matrix", (1000, 10), (1000, 100), "10 (rows)"),
    ("matrix", (316, 10), (1000, 10), "10 to 32"),
    ("hadamard", (256, 8), (1024, 8), "20"),
    ("coded-diffraction", (256, 8), (810, 8), "12"),
]


def measured(request: dict[str, Any]) -> tuple[float, float, float]:
    """The best of three times; the inputs and the peak beside them, over matrix or amplitudes."""
    del request["reference"]
    times = []
    for _ in range(3):
        began = time.perf_counter()
        assert recover(**request).verdict == "exact"
        times.append(time.perf_counter() - began)
    tracemalloc.start()
    recover(**request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    operator, amplitudes = request["operator"], request["amplitudes"]
    inputs = amplitudes.nbytes + sum(getattr(value, "nbytes", 0) for value in operator.values())
    unit = operator.get("matrix", amplitudes).nbytes
    return min(times), inputs / unit, peak / unit


def main(arguments: list[str]) -> None:
    warm_up()
    print(
        "| Operator | (size, ratio) | Time grows by | Work grows by | Inputs of the larger | "
        "Peak beside them |\n|---|---|---|---|---|---|"
    )
    for kind, small, large, expected in CASES:
        (first, _, _), (second, inputs, peak) = (
            measured(simulated_request(kind, *size, 0.25, "shuffle", 0, False, 0))
            for size in (small, large)
        )
        unit = "matrix" if kind == "matrix" else "amplitudes"
        print(
            f"| {kind} | {small} to {large} | {second / first:.1f} | {expected} | "
            f"{inputs:.1f} x the {unit} | {peak:.2f} x |",
            flush=True,
        )
