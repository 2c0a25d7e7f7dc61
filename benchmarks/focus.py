"""Focus series and pupils: errors beside the usual methods, with faults, and the verdict."""

import argparse
import os
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

import robustam
from robustam.simulate.detectors import Camera, image_error
from robustam.simulate.focus import (
    BeadRecipe,
    SeriesRecipe,
    SimulatedStack,
    simulated_bead,
    simulated_series,
)
from solvers.imaging.focus.aperture import Aperture
from solvers.operators.propagation import NearField
from solvers.runtime.arrays import Array

Recover = Callable[..., robustam.Result]

SERIES = {
    "periodic": SeriesRecipe((64, 64), periodic=True),
    "open edges": SeriesRecipe((64, 64)),
    "dim": SeriesRecipe((64, 64), photons=100),
    "strong phase": SeriesRecipe((64, 64), phase=5),
    "drift, flicker, wrong distances": SeriesRecipe(
        (64, 64), drift=1.5, flux=0.1, distance_error=0.05
    ),
}
BEADS = {
    "bright": BeadRecipe(),
    "dim": BeadRecipe(photons=1e4),
    "strong aberration": BeadRecipe(aberration=1.5),
    "drift, flicker": BeadRecipe(drift=0.5, flux=0.1),
}
FAULTS: dict[str, Any] = {"camera": Camera(faults=0.02), "lost": 1}
#: An image is wrong above this error over its contrast, and a pupil above this many radians rms.
WRONG_IMAGE, WRONG_PUPIL = 0.5, 0.25


def gerchberg_saxton(
    frames: Array, near: dict[str, Any], border: int, in_turn: bool
) -> list[Array]:
    """Its estimates after 10, 30, 100 and 300 iterations, with the planes in turn or averaged.

    Each frame is scaled to the mean, and a border of unmeasured pixels is left free.
    """
    frames = frames * (frames.mean() / frames.mean(axis=(1, 2), keepdims=True))
    amplitudes = np.sqrt(frames, dtype=np.float32)
    shape = tuple(side + 2 * border for side in frames.shape[1:])
    box = tuple(slice(border, side - border) for side in shape)
    propagation = NearField(shape, near["wavelength"], near["pixel_size"], near["distance"], False)
    transfers = propagation.transfers().astype(np.complex64)
    spectrum, found = fft.fft2(np.full(shape, amplitudes.mean(), np.complex64)), []
    groups = np.split(np.arange(len(frames)), len(frames) if in_turn else 1)
    for iteration in range(1, 301):
        for group in groups:
            fields = fft.ifft2(spectrum * transfers[group])
            fields[:, *box] *= amplitudes[group] / (np.abs(fields[:, *box]) + 1e-20)
            spectrum = np.mean(fft.fft2(fields) * transfers[group].conj(), axis=0)
        if iteration in (10, 30, 100, 300):
            found.append(fft.ifft2(spectrum)[box])
    return found


def pyotf(frames: Array, operator: dict[str, Any], levels: Array) -> dict[str, Array]:
    """Its "pupils" and "terms", for each level of the background."""
    runner = Path(__file__).parent / "peers" / "pyotf_pupil.py"
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
        np.savez(problem, frames=frames, levels=levels, **operator)
        subprocess.run([os.environ["PEERS_PYTHON"], runner, problem, answer], check=True)
        return dict(np.load(answer))


def terms_of(pupil: Array, operator: dict[str, Any]) -> Array:
    """At the pupil's own centre and focus, as ours are."""
    near = NearField(pupil.shape, operator["wavelength"], operator["pixel_size"], [0], False)
    return Aperture(near, operator["numerical_aperture"], 1).centred(fft.ifftshift(pupil))[1]


def series_error(estimate: Array, stack: SimulatedStack) -> float:
    return image_error(estimate, stack.truth, np.ones(stack.truth.shape, bool))


def pupil_error(terms: Any, stack: SimulatedStack) -> float:
    return float(np.linalg.norm(terms - stack.zernike))


def compare_series(recover: Recover, recipe: SeriesRecipe, seed: int) -> list[float]:
    """The truth picks the peer's border, order and number of iterations."""
    clean, faulty = (simulated_series(r, seed) for r in (recipe, replace(recipe, **FAULTS)))
    frames, near = clean.request["intensities"], clean.request["operator"]["propagation"]
    peer = min(
        series_error(estimate, clean)
        for border in (0, 16)[: 2 - recipe.periodic]
        for in_turn in (False, True)
        for estimate in gerchberg_saxton(frames, near, border, in_turn)
    )
    return [peer, *(series_error(recover(**s.request).estimate, s) for s in (clean, faulty))]


def compare_beads(recover: Recover, recipe: BeadRecipe, seed: int) -> list[float]:
    """The truth picks the level that the peer subtracts, from the true background upwards."""
    clean, faulty = (simulated_bead(r, seed) for r in (recipe, replace(recipe, **FAULTS)))
    operator = clean.request["operator"]
    levels = recipe.background + recipe.background**0.5 * np.array([0, 0.5, 1, 2])
    pupils = pyotf(clean.request["intensities"], operator, levels)["pupils"]
    peer = min(pupil_error(terms_of(pupil, operator), clean) for pupil in pupils)
    return [peer, *(pupil_error(recover(**s.request).zernike, s) for s in (clean, faulty))]


def doubtful_series(seed: int) -> SimulatedStack:
    """Some are too dim, too close or too strong, and some are shuffled or of another geometry."""
    random = np.random.default_rng([seed, 2])
    count, reach = random.choice([2, 3, 5, 7, 9]), random.choice([2e-6, 2e-5, 6e-5, 6e-5, 1.2e-4])
    steps = np.linspace(-1, 1, count) + random.uniform(-0.5, 0.5, count) / count
    recipe = SeriesRecipe(
        (48, 48),
        tuple((reach * steps).tolist()),
        photons=10 ** random.uniform(0.5, 4.5),
        phase=random.choice([0.5, 1.5, 1.5, 4, 12]),
        periodic=random.random() < 0.2,
        drift=random.choice([0, 0, 1]),
        flux=random.choice([0, 0.1]),
        camera=Camera(faults=random.choice([0, 0.02])),
    )
    stack, blunder = simulated_series(recipe, seed), random.random()
    if blunder < 0.1 and count > 3:
        stack.request["intensities"][:-1] = np.roll(stack.request["intensities"][:-1], 2, axis=0)
    elif blunder < 0.2:
        stack.request["operator"]["propagation"]["pixel_size"] *= 4
    return stack


def doubtful_bead(seed: int) -> SimulatedStack:
    """Some are too dim, too close or too aberrated, and some are shuffled or of two beads."""
    random = np.random.default_rng([seed, 3])
    count, reach = random.choice([3, 5, 9, 13]), random.choice([5e-8, 6e-7, 1.5e-6, 1.5e-6])
    recipe = BeadRecipe(
        (48, 48),
        tuple(np.linspace(-reach, reach, count).tolist()),
        photons=10 ** random.uniform(2.5, 6.5),
        aberration=random.choice([0.3, 0.7, 0.7, 1.5, 4]),
        drift=random.choice([0, 0, 0.5]),
        flux=random.choice([0, 0.1]),
        camera=Camera(faults=random.choice([0, 0.02])),
    )
    stack, blunder = simulated_bead(recipe, seed), random.random()
    frames = stack.request["intensities"]
    if blunder < 0.1 and count > 3:
        frames[:-1] = np.roll(frames[:-1], 2, axis=0)
    elif blunder < 0.2:
        frames += np.roll(frames, (4, 7), (1, 2))
    return stack


def judge_series(recover: Recover, seed: int) -> tuple[str, float]:
    result = recover(**(stack := doubtful_series(seed)).request)
    return result.verdict, series_error(result.estimate, stack) / WRONG_IMAGE


def judge_bead(recover: Recover, seed: int) -> tuple[str, float]:
    result = recover(**(stack := doubtful_bead(seed)).request)
    return result.verdict, pupil_error(result.zernike, stack) / WRONG_PUPIL


def main(arguments: list[str]) -> None:
    models: dict[str, Any] = {
        "series": ("Gerchberg-Saxton", SERIES, compare_series, judge_series),
        "pupil": ("pyotf", BEADS, compare_beads, judge_bead),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=list(models), help="only this one")
    parser.add_argument("--seeds", type=int, default=3, help="for each case")
    parser.add_argument("--problems", type=int, default=50, help="for the verdict")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--server", help="the URL of a service to solve them")
    options = parser.parse_args(arguments)
    if options.seeds and options.model != "series" and "PEERS_PYTHON" not in os.environ:
        parser.error("Set PEERS_PYTHON to a Python that has pyotf.")
    recover: Recover = (
        robustam.Client(options.server).recover if options.server else robustam.recover
    )
    for model in [options.model] if options.model else models:
        peer, cases, compare, judge = models[model]
        print(f"\n| Case | {peer} | Ours | Ours, with faults |\n|---|---|---|---|")
        for case, recipe in cases.items() if options.seeds else ():
            errors = [compare(recover, recipe, options.seed + i) for i in range(options.seeds)]
            print(
                f"| {case} | {' | '.join(f'{e:.2g}' for e in np.median(errors, 0))} |", flush=True
            )
        trials = [judge(recover, options.seed + index) for index in range(options.problems)]
        print("\n| Answer | Trusted | Unreliable |\n|---|---|---|")
        for name, low, high in (("good", 0, 0.5), ("rough", 0.5, 1), ("wrong", 1, np.inf)):
            doubted = [verdict == "unreliable" for verdict, error in trials if low <= error < high]
            print(f"| {name} | {len(doubted) - sum(doubted)} | {sum(doubted)} |", flush=True)
