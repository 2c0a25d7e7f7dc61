"""Scans through the service, with default options: errors, verdicts, and measured data."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.deployment import Deployment
from benchmarks.scan_trials import HOPELESS, trial
from benchmarks.shared import far_field_star, shared_file, yardstick, yardstick_request
from robustam import Client, File, Result
from robustam.simulate.detectors import Camera, image_error
from robustam.simulate.scans import Recipe, simulated_scan
from solvers.runtime.arrays import Array
from solvers.runtime.threads import core_count

_PLAIN = Recipe(frame=(48, 48), frames=169)
KINDS = {
    "spiral": _PLAIN,
    "raster": replace(_PLAIN, path="raster"),
    "pinhole": replace(_PLAIN, probe="pinhole"),
    "speckle": replace(_PLAIN, probe="speckle"),
    "41 x 55 frames": replace(_PLAIN, frame=(41, 55)),
    "near field": replace(_PLAIN, near_field=True, probe="speckle"),
    "camera with gain and read noise": replace(_PLAIN, camera=Camera(gain=3.7, read_noise=2)),
    "beamstop, saturation": replace(_PLAIN, camera=Camera(beamstop=3, saturated=0.01)),
}


def _each(function: Callable[[Any], Any], arguments: Any) -> list[Any]:
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(function, arguments))


def _row(name: str, outcomes: list[list[tuple[float, str]]]) -> None:
    """Each column's median error, and how many of its results were unreliable."""
    cells = []
    for column in zip(*outcomes, strict=True):
        errors, verdicts = zip(*column, strict=True)
        doubted = verdicts.count("unreliable")
        cells.append(f"{np.median(errors):.3f}" + f" ({doubted} unreliable)" * bool(doubted))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def independent(client: Client, options: argparse.Namespace) -> None:
    scans = yardstick()

    def errors(case: tuple[str, int]) -> list[tuple[float, str]]:
        data = scans.scan(case[1], **scans.CASES[case[0]])
        results = (client.recover(**yardstick_request(data, blind)) for blind in (False, True))
        return [
            (scans.image_error(r.estimate, data["sample"], data["lit"]), r.verdict) for r in results
        ]

    print("| Case | With a rough probe | With none |\n|---|---|---|")
    for name in options.cases or scans.CASES:
        _row(name, _each(errors, [(name, options.seed + n) for n in range(options.seeds)]))


def kinds(client: Client, options: argparse.Namespace) -> None:
    def errors(case: tuple[Recipe, int]) -> list[tuple[float, str]]:
        recipe, seed = case
        flawed = replace(recipe, camera=replace(recipe.camera, faults=0.02), flux=0.05)
        worst = replace(flawed, jitter=1.0, modes=(0.7, 0.18, 0.12), background=0.02)
        found = []
        for scan in (simulated_scan(each, seed) for each in (recipe, flawed, worst)):
            result = client.recover(**scan.request())
            found.append((image_error(result.estimate, scan.sample, scan.lit), result.verdict))
        return found

    print("| Kind | Clean | Faults, flicker | Every flaw |\n|---|---|---|---|")
    for name in options.cases or KINDS:
        _row(name, _each(errors, [(KINDS[name], options.seed + n) for n in range(options.seeds)]))


def verdicts(client: Client, options: argparse.Namespace) -> None:
    def judged(seed: int) -> tuple[str, bool, float, float]:
        case = trial(seed)
        result = client.recover(**case.request)
        error, relative = case.errors(result.estimate)
        return case.kind, result.verdict != "unreliable", error, result.expected_error / relative

    rows = _each(judged, range(options.seed, options.seed + options.scans))
    print(f"{len(rows)} scans, {sum(row[0] in HOPELESS for row in rows)} of them hopeless.\n")
    print("| Image error | Trusted | Unreliable |\n|---|---|---|")
    for name, low, high in (("below 0.15", 0, 0.15), ("between", 0.15, 0.5), ("above 0.5", 0.5, 9)):
        counts = Counter(trusted for _, trusted, error, _ in rows if low <= error < high)
        print(f"| {name} | {counts[True]} | {counts[False]} |")
    ratios = [ratio for _, trusted, _, ratio in rows if trusted]
    near = sum(1 / 3 < ratio < 3 for ratio in ratios)
    print(f"\nexpected_error is within 3x of the true one in {near} of {len(ratios)} trusted.")
    for seed, (kind, trusted, error, _) in enumerate(rows, options.seed):
        if error > 0.5 if trusted else error < 0.15:
            print(f"Misjudged: seed {seed}, {kind}, with an error of {error:.2f}.")


def with_faults(counts: Array, random: np.random.Generator) -> Array:
    """2% of the detector dead or hot, cosmic rays, and 3% of the frames lost."""
    counts, top = counts.astype(np.float32), counts.max()
    dead, hot = random.random((2, *counts.shape[1:])) < 0.01
    rays = random.random(counts.shape) < 1e-3
    counts[random.choice(len(counts), round(0.03 * len(counts)), replace=False)] = 0
    counts[rays] += np.rint(top * random.uniform(0.05, 2, np.count_nonzero(rays)))
    counts[:, hot] += np.rint(top * random.uniform(0.05, 2, np.count_nonzero(hot)))
    counts[:, dead] = 0
    return counts


def measured(client: Client, options: argparse.Namespace) -> None:
    def show(name: str, result: Result, reference: Result) -> None:
        assert reference.coverage is not None
        lit = reference.coverage > 0.25
        distance = image_error(result.estimate, reference.estimate, lit)
        resolution = result.resolution and f"{result.resolution['pixels']:.2f}"
        print(
            f"| {name} | {result.verdict} | {result.explained:.2f} | {resolution} "
            f"| {distance:.2f} | {result.advice or result.found} |",
            flush=True,
        )
        if options.pictures:
            result.save(options.pictures / f"{name}.h5")
            result.plot(options.pictures / f"{name}.png")

    print(
        "| Scan | Verdict | Explained | Resolution, pixels | From the first | |"
        + "\n"
        + "|---" * 6
        + "|"
    )
    file = File(shared_file("data/measured/PETRAIII_P25_Near_Field_Ptycho.cxi"))
    show("P25", first := client.recover(intensities=file), first)
    for focus in ("4.5 mm", "7.3 mm"):
        propagation = {"type": "fresnel", "focus_distance": focus}
        operator: dict[str, Any] = {"type": "ptychography", "propagation": propagation}
        show(f"P25 at {focus}", client.recover(operator, intensities=file), first)
    counts, positions, probe = far_field_star()
    operator = {"type": "ptychography", "positions": positions}
    given = operator | {"probe": probe, "refine_probe": True}
    show("Star", first := client.recover(given, intensities=counts), first)
    show("Star, no probe", client.recover(operator, intensities=counts), first)
    faulty = with_faults(counts, np.random.default_rng(options.seed))
    show("Star, no probe, faults", client.recover(operator, intensities=faulty), first)


PARTS = {part.__name__: part for part in (independent, kinds, verdicts, measured)}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", help="rows of the one table that is asked for")
    parser.add_argument("--seeds", type=int, default=5, help="for each row")
    parser.add_argument("--scans", type=int, default=210, help="for the verdicts")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--pictures", type=Path, help="a folder for the measured scans' results")
    options = parser.parse_args(arguments)
    with (
        tempfile.TemporaryDirectory() as folder,
        Deployment(Path(folder), workers=core_count()) as service,
        Client(service.url, "") as client,
    ):
        for name in options.only:
            print(f"\n## {name}\n")
            PARTS[name](client, options)
