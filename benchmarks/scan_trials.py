"""Small scans on both sides of the possible, for judging the verdict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustam.simulate.detectors import Camera, image_error
from robustam.simulate.scans import PATHS, PROBES, Recipe, SimulatedScan, simulated_scan
from solvers.runtime.arrays import Array

HOPELESS = ("wrong geometry", "no overlap", "almost no photons", "unrelated frames")


@dataclass(frozen=True)
class Trial:
    kind: str
    recipe: Recipe
    scan: SimulatedScan
    request: dict[str, Any]

    def errors(self, estimate: Array) -> tuple[float, float]:
        """Over the sample's contrast, and over the sample itself."""
        truth, lit = self.scan.sample, self.scan.lit
        error = image_error(estimate, truth, lit)
        return error, float(error * truth[lit].std() / np.mean(np.abs(truth[lit]) ** 2) ** 0.5)


def trial(seed: int) -> Trial:
    """Every third is hopeless. Half of all come with a rough probe, to be refined."""
    random = np.random.default_rng([seed, 2])
    kind = HOPELESS[seed // 3 % len(HOPELESS)] if seed % 3 == 0 else "ordinary"
    recipe = _recipe(random)
    if kind == "no overlap":
        recipe = replace(recipe, step=random.uniform(0.7, 1), frames=36, near_field=False)
    if kind == "almost no photons":
        recipe = replace(recipe, photons=10 ** random.uniform(0, 1.5))
    scan = simulated_scan(recipe, seed)
    request = scan.request()
    operator = request["operator"]
    if random.random() < 0.5:
        main = scan.modes[0]
        operator |= {"probe": main * np.exp(0.3j * np.abs(main) / np.abs(main).max())}
        operator |= {"refine_probe": True}
    if kind == "wrong geometry":
        operator["positions"] = _misplaced(scan.positions, random)
    if kind == "unrelated frames":
        request["intensities"] = random.permutation(request["intensities"])
    return Trial(kind, recipe, scan, request)


def _recipe(random: np.random.Generator) -> Recipe:
    def maybe(share: float, value: float) -> float:
        return value * (random.random() < share)

    side = int(random.choice([24, 32, 32, 33, 40]))
    has_camera = random.random() < 0.2
    return Recipe(
        frame=(side, side + int(maybe(0.2, 8))),
        frames=int(random.choice([49, 64, 100])),
        step=random.uniform(0.07, 0.16),
        path=str(random.choice(PATHS)),
        probe=str(random.choice(PROBES, p=[0.45, 0.05, 0.25, 0.25])),
        near_field=random.random() < 0.15,
        photons=10 ** random.uniform(3.3, 6.5),
        phase=random.uniform(0.5, 4),
        jitter=maybe(0.3, random.uniform(0.2, 1)),
        modes=(0.8, 0.2) if random.random() < 0.2 else (1.0,),
        flux=maybe(0.3, 0.05),
        background=maybe(0.3, 0.02),
        camera=Camera(
            gain=3.7 if has_camera else 1, read_noise=2.0 * has_camera, faults=maybe(0.5, 0.02)
        ),
    )


def _misplaced(positions: Array, random: np.random.Generator) -> Array:
    """In the wrong unit, sheared, or with every other run of frames in reverse."""
    way = random.integers(3)
    if way == 0:
        return positions * random.choice([0.3, 0.6, 1.5, 3])
    if way == 1:
        return positions @ np.array([[1, random.uniform(0.5, 1)], [0, 1]])
    runs = np.array_split(positions, round(len(positions) ** 0.5))
    return np.concatenate([run[:: 1 - 2 * (index % 2)] for index, run in enumerate(runs)])
