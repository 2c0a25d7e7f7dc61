"""How often the verdict is wrong, over problems on both sides of the transition."""

import argparse

import numpy as np

from benchmarks.trials import in_parallel, solved
from robustam.simulate import OUTLIER_MODELS, gaussian_problem


def trial(seed: int) -> tuple[str, float]:
    """A random mix of size, outliers and noise. One in ten has amplitudes unrelated to its rows."""
    random = np.random.default_rng([seed, 1])
    is_complex, unknowns = random.random() < 0.3, int(random.choice([10, 30, 100, 100]))
    model = str(random.choice(OUTLIER_MODELS))
    fraction = min(random.choice([0, 0.1, 0.25, 0.4, 0.5]), 0.4 if model == "decoy" else 1)
    rows = int(unknowns * (1 + is_complex) / (1 - fraction) * random.uniform(1.02, 4)) + 1
    noise = random.choice([0, 0, 0, 0.01, 0.05, 0.2])
    problem = gaussian_problem(
        unknowns, rows, fraction, model, is_complex=is_complex, noise=noise, seed=seed
    )
    if random.random() < 0.1:
        problem.amplitudes = random.permutation(problem.amplitudes)
    solution, error = solved(problem)
    return solution.reports[0].verdict, error


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=100_000)
    options = parser.parse_args(arguments)
    trials = in_parallel(trial, [(options.seed + index,) for index in range(options.problems)])
    print("| True error | exact | noisy | unreliable |\n|---|---|---|---|")
    for name, low, high in (
        ("below 1e-4", 0, 1e-4),
        ("1e-4 to 0.5", 1e-4, 0.5),
        ("above 0.5", 0.5, np.inf),
    ):
        verdicts = [verdict for verdict, error in trials if low <= error < high]
        print(
            f"| {name} | "
            f"{' | '.join(str(verdicts.count(v)) for v in ('exact', 'noisy', 'unreliable'))} |"
        )
