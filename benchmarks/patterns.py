"""Single patterns: measured ones, errors beside plain shrinkwrap, and the verdict."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import fft, ndimage

import robustam
from robustam.simulate.detectors import Camera
from robustam.simulate.patterns import OBJECTS, pattern_problem
from solvers.imaging.pattern.alignment import aligned, image_error
from solvers.runtime.arrays import Array

Recover = Callable[..., robustam.Result]

PATTERN: dict[str, Any] = {"type": "single-pattern"}
CASES: dict[str, dict[str, Any]] = {
    "cell": {"kind": "cell", "photons": 1e7},
    "cell, beamstop": {"kind": "cell", "photons": 1e8, "camera": Camera(beamstop=4)},
    "cluster": {"kind": "cluster", "photons": 1e7},
    "strained crystal": {"kind": "crystal", "photons": 1e6},
    "phase object, beamstop": {"kind": "phase", "photons": 1e8, "camera": Camera(beamstop=2.5)},
    "crystal in 3-D": {"shape": (40, 40, 40), "kind": "crystal", "photons": 1e7},
}
_THRESHOLDS, _STARTS = (0.08, 0.14, 0.2), 3


def with_detector_faults(
    intensities: Array, seed: int = 0, defects: float = 0.02, gap: int = 0
) -> Array:
    """Dead and hot pixels, cosmic rays, a gap of so many rows, and in 3-D some lost frames."""
    random = np.random.default_rng([seed, 1])
    frames = np.array(intensities, float).reshape(-1, *intensities.shape[-2:])
    count, height, width = frames.shape
    lit = frames[frames > 0]
    low, high = np.log(10 * np.median(lit)), np.log(max(lit.max(), 100 * np.median(lit)))
    kinds = random.random((height, width)) / max(defects, 1e-300)
    hot = (kinds >= 0.5) & (kinds < 1)
    frames[:, kinds < 0.5] = 0
    frames[:, hot] = np.exp(random.uniform(low, high, np.count_nonzero(hot))).round()
    for frame in random.integers(count, size=5 + count // 2):
        angle, steps = random.uniform(0, np.pi), np.arange(random.integers(2, 12))
        rows = (random.integers(height) + steps * np.sin(angle)).astype(int) % height
        columns = (random.integers(width) + steps * np.cos(angle)).astype(int) % width
        level = np.exp(random.uniform(low, high))
        frames[frame, rows, columns] += (level * random.uniform(0.5, 1, len(steps))).round()
    frames[:, 5 * height // 8 : 5 * height // 8 + gap] = 0
    frames[random.choice(count, count // 25, replace=False)] = 0
    return frames.reshape(intensities.shape)


def shrinkwrap(
    intensities: Array, known: Array, threshold: float, positive: bool, seed: int
) -> Array:
    """Marchesini's method: 600 steps of hybrid input-output, and 100 of error reduction."""
    amplitudes, known = (fft.ifftshift(v) for v in (np.sqrt(intensities * known, dtype="f"), known))
    extent = fft.fftshift(np.abs(fft.ifftn(amplitudes**2)))
    support = extent > 0.04 * extent.max()
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(known.shape))
    image = (fft.ifftn(amplitudes * phases, norm="ortho") * support).astype(np.complex64)
    for step in range(700):
        spectrum = fft.fftn(image, norm="ortho")
        fitted = fft.ifftn(np.where(known, amplitudes * np.sign(spectrum), spectrum), norm="ortho")
        fitted = fitted.real if positive else fitted
        inside = support & (fitted > 0) if positive else support
        image = np.where(inside, fitted, (image - 0.9 * fitted) * (step < 600))
        if step % 20 == 19 and step < 600:
            sizes = ndimage.gaussian_filter(
                np.abs(fitted), max(3 * 0.95 ** (step / 20), 1), mode="wrap"
            )
            support = sizes > threshold * sizes.max()
    return image


def compare(recover: Recover, case: str, seed: int) -> tuple[float, float, float]:
    """The peer is told of the beamstop and of positivity, and the truth picks its best run."""
    settings: dict[str, Any] = {"shape": (96, 96)} | CASES[case]
    problem = pattern_problem(**settings, seed=seed)
    settings["photons"] = np.inf
    clean = pattern_problem(**settings, seed=seed)
    known, positive = clean.intensities > 0, problem.signal.dtype.kind != "c"
    runs = (
        shrinkwrap(problem.intensities, known, threshold, positive, start)
        for threshold in _THRESHOLDS
        for start in range(_STARTS)
    )
    peer = min(image_error(run, problem.signal) for run in runs)
    ours, faulty = (
        image_error(recover(PATTERN, intensities=intensities).estimate, problem.signal)
        for intensities in (problem.intensities, with_detector_faults(problem.intensities, seed))
    )
    return peer, ours, faulty


def judge(recover: Recover, seed: int) -> tuple[str, float]:
    """Some are too dim, too coarsely sampled or too hidden, and one in ten is of no object."""
    random = np.random.default_rng([seed, 2])
    side = int(random.choice([48, 64, 80]))
    problem = pattern_problem(
        (side, side),
        str(random.choice(OBJECTS)),
        photons=10 ** random.uniform(3.5, 9),
        oversampling=random.choice([1.2, 1.6, 2.2, 3, 3, 4, 5]),
        camera=Camera(beamstop=random.choice([0, 0, 0, 2.5, 4, 8, 12])),
        seed=seed,
    )
    intensities = problem.intensities
    if random.random() < 0.1:
        smooth = ndimage.gaussian_filter(intensities, 3)
        intensities = random.poisson(smooth * random.exponential(size=smooth.shape)).astype(float)
    if random.random() < 0.4:
        intensities = with_detector_faults(intensities, seed, gap=int(random.integers(3)))
    result = recover(PATTERN, intensities=intensities)
    return result.verdict, image_error(result.estimate, problem.signal)


def measured(recover: Recover, options: argparse.Namespace) -> None:
    """Each run beside the first on the same data."""
    with h5py.File(options.data / "ring.h5") as file:
        ring, good = file["real"][..., 0] ** 2, file["mask"][..., 0] > 0
    ring, faulty_ring = (np.where(good, v, np.nan) for v in (ring, with_detector_faults(ring)))
    disc = {"operator": PATTERN | {"support_radius": 12}, "nonnegative": True}
    crystal = options.data / "bragg_crystal.npz"
    runs: dict[str, dict[str, dict[str, Any]]] = {
        "ring": {
            "support": disc | {"intensities": ring},
            "support, faults": disc | {"intensities": faulty_ring},
            "no support": {"intensities": ring},
            "no support, faults": {"intensities": faulty_ring},
        },
        "crystal": {
            "as measured": {"intensities": crystal},
            "another seed": {"intensities": crystal, "seed": options.seed},
            "faults": {"intensities": with_detector_faults(np.load(crystal)["counts"])},
        },
    }
    print("| Data | Verdict | Agreeing starts | Pieces | Correlation |\n|---|---|---|---|---|")
    for name, requests in runs.items():
        first = None
        for change, request in requests.items():
            result = recover(**{"operator": PATTERN} | request)
            first = result.estimate if first is None else first
            sizes, found = np.abs(result.estimate), result.found or {}
            pieces = ndimage.label(sizes > 0.3 * sizes.max())[1]
            print(
                f"| {name}, {change} | {result.verdict} | {found['agreeing']} of {found['starts']} "
                f"| {pieces} | {aligned(result.estimate, first)[1]:.3f} |",
                flush=True,
            )


def errors(recover: Recover, options: argparse.Namespace) -> None:
    print("| Case | Shrinkwrap | Ours | Ours, with faults |\n|---|---|---|---|")
    for case in CASES:
        trials = [compare(recover, case, options.seed + index) for index in range(options.seeds)]
        cells = " | ".join(f"{error:.2g}" for error in np.median(trials, axis=0))
        print(f"| {case} | {cells} |", flush=True)


def verdicts(recover: Recover, options: argparse.Namespace) -> None:
    trials = [judge(recover, options.seed + index) for index in range(options.problems)]
    print("| True error | Trusted | Unreliable |\n|---|---|---|")
    for name, low, high in (("below 0.1", 0, 0.1), ("0.1 to 0.3", 0.1, 0.3), ("above 0.3", 0.3, 2)):
        doubted = [verdict == "unreliable" for verdict, error in trials if low <= error < high]
        print(f"| {name} | {len(doubted) - sum(doubted)} | {sum(doubted)} |")


def main(arguments: list[str]) -> None:
    parts = {part.__name__: part for part in (errors, verdicts, measured)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts, help="by default, all")
    parser.add_argument("--server", help="by default, solve in this process")
    parser.add_argument("--data", type=Path, default=Path("../shared/data/imaging"))
    parser.add_argument("--seeds", type=int, default=3, help="for each case")
    parser.add_argument("--problems", type=int, default=50, help="for the verdict")
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args(arguments)
    recover: Recover = (
        robustam.Client(options.server).recover if options.server else robustam.recover
    )
    for name in [options.part] if options.part else parts:
        parts[name](recover, options)
        print()
