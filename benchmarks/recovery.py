"""Success rates of the default method, and the fewest measurements that each method needs."""

import argparse

import numpy as np

from benchmarks.trials import METHODS, SUCCESS, in_parallel, solved
from robustam.simulate import gaussian_problem

MODELS = ("zero", "cauchy", "uniform", "shuffle")
RATIOS = (2, 2.25, 2.5, 2.75, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10, 12, 16, 24)
SETTINGS = ((False, 0.25), (False, 0.5), (True, 0.25))


def succeeds(
    method: str, ratio: float, fraction: float, model: str, is_complex: bool, seed: int
) -> bool:
    problem = gaussian_problem(
        100, round(100 * ratio), fraction, model, is_complex=is_complex, seed=seed
    )
    return solved(problem, METHODS[method])[1] < SUCCESS


def successes(seeds: range, *case: object) -> int:
    return sum(in_parallel(succeeds, [(*case, seed) for seed in seeds]))


def fewest(method: str, fraction: float, model: str, is_complex: bool, seed: int) -> str:
    """The least listed m/d at which 9 of 10 succeed, by bisection."""
    low, high = -1, len(RATIOS)
    while high - low > 1:
        middle, failures = (low + high) // 2, 0
        for trial in range(10):
            failures += not succeeds(
                method, RATIOS[middle], fraction, model, is_complex, seed + trial
            )
            if failures > 1:
                break
        low, high = (middle, high) if failures > 1 else (low, middle)
    return f"{RATIOS[high]:g}" if high < len(RATIOS) else "-"


def errors_beside_oracle(
    noise: float, fraction: float, model: str, seed: int
) -> tuple[float, float]:
    p = gaussian_problem(100, 800, fraction, model, noise=noise, seed=seed)
    targets = np.sign(p.matrix @ p.signal) * p.amplitudes
    oracle = np.linalg.lstsq(p.matrix[~p.outliers], targets[~p.outliers])[0]
    return solved(p)[1], float(np.linalg.norm(oracle - p.signal) / np.linalg.norm(p.signal))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=200_000)
    seed = parser.parse_args(arguments).seed
    seeds, models = range(seed, seed + 50), " / ".join(MODELS)

    print(f"| Signal | Outliers | m/d | Successes of 50: {models} |\n|---|---|---|---|")
    for (is_complex, fraction), ratio in zip(SETTINGS, (3.5, 8, 5), strict=True):
        counts = " / ".join(
            str(successes(seeds, "Default", ratio, fraction, m, is_complex)) for m in MODELS
        )
        print(
            f"| {'complex' if is_complex else 'real'} | {fraction:.0%} | {ratio} | {counts} |",
            flush=True,
        )
    print(f"| real | 25% decoy | 4 | {successes(seeds, 'Default', 4, 0.25, 'decoy', False)} |\n")

    print(f"| Noise | No outliers | 20% outliers: {models} |\n|---|---|---|")
    for noise in (0.01, 0.05):
        ratios = []
        for fraction, model in ((0, "zero"), *((0.2, model) for model in MODELS)):
            ours, oracle = np.median(
                in_parallel(errors_beside_oracle, [(noise, fraction, model, s) for s in seeds]),
                axis=0,
            )
            ratios.append(f"{ours / oracle:.2f}")
        print(f"| {noise:.0%} | {ratios[0]} | {' / '.join(ratios[1:])} |", flush=True)

    print(f"\n| Least m/d: {models} | real, 25% | real, 50% | complex, 25% |\n|---|---|---|---|")
    print("| The limit | " + " | ".join(f"{(1 + c) / (1 - f):.2f}" for c, f in SETTINGS) + " |")
    for method in reversed(METHODS):
        cells = [
            "real only"
            if is_complex and method == "RobustPhaseMax"
            else " / ".join(
                in_parallel(fewest, [(method, fraction, m, is_complex, seed) for m in MODELS])
            )
            for is_complex, fraction in SETTINGS
        ]
        print(f"| {method} | {' | '.join(cells)} |", flush=True)
