"""What a support and non-negativity save: a 64 x 64 image from two Hadamard blocks."""

import argparse
from collections.abc import Callable

import numpy as np

import robustam
from benchmarks.recovery import MODELS
from benchmarks.trials import SUCCESS
from robustam.simulate import measure, star_target
from solvers.operators.hadamard import HadamardOperator
from solvers.runtime.arrays import distance

_SIDE, _BLOCKS, _OUTLIERS = 64, 2, 0.2
PRIORS = {
    "Both": ("support", "nonnegative"),
    "Support": ("support",),
    "Non-negative": ("nonnegative",),
    "Neither": (),
}


def succeeds(recover: Callable[..., robustam.Result], prior: str, model: str, seed: int) -> bool:
    """A quarter of the pixels: by turns a box and scattered ones, with a star and with noise."""
    random, shape = np.random.default_rng(seed), (_SIDE, _SIDE)
    support = np.pad(np.ones((_SIDE // 2,) * 2, bool), _SIDE // 4)
    if seed % 2:
        support = random.permutation(support.ravel()).reshape(shape)
    image = (random.random(shape) if seed // 2 % 2 else star_target(_SIDE)) * support
    operator = HadamardOperator(shape, modulations=_BLOCKS, seed=seed)
    known = {"support": support, "nonnegative": True}
    result = recover(
        {"type": "hadamard", "shape": shape, "modulations": _BLOCKS, "seed": seed},
        measure(operator, image, random, _OUTLIERS, model)[0],
        **{name: known[name] for name in PRIORS[prior]},
    )
    return bool(distance(result.estimate.reshape(1, -1), image.reshape(1, -1))[0] < SUCCESS)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", help="by default, solve in this process")
    parser.add_argument("--seed", type=int, default=730_000)
    options = parser.parse_args(arguments)
    recover = robustam.Client(options.server).recover if options.server else robustam.recover
    seeds = range(options.seed, options.seed + 10)
    print(f"| Given | Successes of {len(seeds)}: {' / '.join(MODELS)} |\n|---|---|")
    for prior in PRIORS:
        counts = (sum(succeeds(recover, prior, model, seed) for seed in seeds) for model in MODELS)
        print(f"| {prior} | {' / '.join(map(str, counts))} |", flush=True)
