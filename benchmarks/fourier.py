"""Fourier ptychography: errors and time beside PtyLab, the blood smears, and the verdict."""

import argparse
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import io

import robustam
from benchmarks.microscopes import SMEARS, Stack, plain_image, ptylab, sample_error, unexplained
from robustam.simulate.detectors import Camera
from robustam.simulate.microscopes import LENS, Recipe, simulated_microscope
from solvers.imaging import zernike
from solvers.imaging.fourier.leds import Leds, grid
from solvers.runtime.arrays import Array

Recover = Callable[..., robustam.Result]

_SMALL = Recipe((48, 48), leds=7)
CASES = {
    "periodic": replace(_SMALL, periodic=True),
    "open edges": _SMALL,
    "dim": replace(_SMALL, photons=300),
    "strong phase": replace(_SMALL, phase=5),
    "misaligned": replace(_SMALL, defocus=3e-5, aberration=0.4, rotation=2, jitter=0.03, flux=0.1),
}
FAULTS = Camera(faults=0.02)
#: An image is wrong above this error over its contrast.
WRONG_IMAGE = 0.5
_TERMS = 15


def compare(recover: Recover, recipe: Recipe, seed: int, iterations: int) -> list[float]:
    """The truth picks the peer's engine, its settings and its number of iterations."""
    clean, faulty = (
        simulated_microscope(replace(recipe, camera=c), seed) for c in (Camera(), FAULTS)
    )
    places = clean.leds["pitch"] * grid((recipe.leds, recipe.leds), "raster")
    stack = Stack(LENS, Leds(places, clean.leds["distance"]).sines(), clean.exposure.readings)
    runs = ptylab(stack, iterations).values()
    peer = min(sample_error(image, clean.sample) for run in runs for image in run["images"][::-3])
    ours = (sample_error(recover(**m.request()).estimate, m.sample) for m in (clean, faulty))
    return [peer, *ours]


def errors(recover: Recover, options: argparse.Namespace) -> None:
    print("\n| Case | PtyLab | Ours | Ours, with faults |\n|---|---|---|---|")
    for case, recipe in CASES.items():
        seeds = range(options.seed, options.seed + options.seeds)
        found = np.median([compare(recover, recipe, s, options.iterations) for s in seeds], axis=0)
        print(f"| {case} | {' | '.join(f'{error:.2g}' for error in found)} |", flush=True)


def doubtful(seed: int) -> tuple[dict[str, Any], Array]:
    """Some are too dim, too sparse or too strong, and some are shuffled or misdescribed."""
    random = np.random.default_rng([seed, 2])
    recipe = Recipe(
        (32, 32),
        leds=int(random.choice([5, 7, 7])),
        step=random.choice([0.45, 0.45, 0.6, 0.6, 0.8, 1.3]),
        photons=10 ** random.uniform(0.5, 5.5),
        phase=random.choice([0.5, 1.5, 1.5, 4, 15]),
        defocus=random.choice([0, 2e-5]),
        aberration=random.choice([0, 0, 0.3, 2]),
        rotation=random.choice([0, 2]),
        jitter=random.choice([0, 0, 0.03]),
        flux=random.choice([0, 0.1]),
        camera=Camera(faults=random.choice([0, 0.02])),
    )
    microscope, blunder = simulated_microscope(recipe, seed), random.random()
    request = microscope.request()
    if blunder < 0.1:
        random.shuffle(request["intensities"])
    elif blunder < 0.2:
        request["operator"]["leds"]["distance"] *= 1.6
    return request, microscope.sample


def verdicts(recover: Recover, options: argparse.Namespace) -> None:
    trials = []
    for seed in range(options.seed, options.seed + options.problems):
        request, truth = doubtful(seed)
        result = recover(**request)
        trials.append((result.verdict, error := sample_error(result.estimate, truth)))
        print(f"{seed}: error {error:.2f}, {result.headline()}", flush=True)
    print("\n| Answer | Trusted | Unreliable |\n|---|---|---|")
    for name, low, high in (("good", 0, 0.5), ("rough", 0.5, 1), ("wrong", 1, np.inf)):
        doubted = [v == "unreliable" for v, error in trials if low <= error / WRONG_IMAGE < high]
        print(f"| {name} | {len(doubted) - sum(doubted)} | {sum(doubted)} |")


def with_faults(stack: Stack, seed: int) -> Stack:
    """2% of the pixels dead or hot, cosmic rays in 0.5% of the readings, and 3% of frames lost."""
    random, frames = np.random.default_rng(seed), stack.intensities.copy()
    bright = np.quantile(frames, 0.999)
    frames[random.choice(len(frames), round(0.03 * len(frames)), replace=False)] = 0
    rays = random.random(frames.shape) < 0.005
    frames[rays] += bright * random.uniform(0.1, 3, np.count_nonzero(rays))
    dead, hot = random.random((2, *frames.shape[1:])) < 0.01
    frames[:, hot] += bright * random.uniform(0.1, 3, np.count_nonzero(hot))
    frames[:, dead] = 0
    return replace(stack, intensities=frames)


def correlation(first: Array, second: Array) -> float:
    """Of two complex images without their means."""
    first, second = first - first.mean(), second - second.mean()
    return float(abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second))


def smears(recover: Recover, options: argparse.Namespace) -> None:
    for name in SMEARS:
        stack = Stack.of_smear(options.data, name)
        clean, faulty = (recover(**s.request()) for s in (stack, with_faults(stack, options.seed)))
        print(f"\n{name}: {clean.headline()}\n{clean.found}\nWith faults: {faulty.headline()}")
        print(f"The images correlate {correlation(clean.estimate, faulty.estimate):.3f}")
        if name == "blood_aberration":
            pupil = io.loadmat(options.data / f"{name}.mat")["aberration"]
            rows, columns = stack.lens.coordinates(pupil.shape)
            theirs = zernike.fit(pupil, rows, columns)[4:_TERMS]
            ours = np.array(clean.zernike)[4:_TERMS]
            print(f"Noll's terms from 5\nTheirs {theirs.round(2)}\nOurs {ours.round(2)}")
            print(f"They differ by {np.linalg.norm(ours - theirs):.2f} rad rms", flush=True)
        if options.pictures:
            images = {"Alternating projections": plain_image(stack, len(clean.estimate) // 128)}
            images |= {"Ours": clean.estimate, "Ours, with faults": faulty.estimate}
            draw(images, options.pictures / f"{name}.png")


def draw(images: dict[str, Array], path: Path) -> None:
    figure = Figure((5 * len(images), 10), layout="constrained")
    for column, (title, image) in zip(
        figure.subplots(2, len(images)).T, images.items(), strict=True
    ):
        column[0].set_title(title)
        for axes, view in zip(column, (abs(image), np.angle(image / image.mean())), strict=True):
            low, high = np.quantile(view, [0.002, 0.998])
            axes.imshow(view, "gray", vmin=low, vmax=high)
            axes.set_axis_off()
    figure.savefig(path)


def speed(_: Recover, options: argparse.Namespace) -> None:
    """In this process, for its CPU time. Quality is judged on frames that neither is given."""
    stack = Stack.of_smear(options.data, SMEARS[0])
    is_unseen = np.isin(np.arange(len(stack.sines)), np.arange(26, 120, 8))
    given, unseen = stack.only(~is_unseen), stack.only(is_unseen)
    robustam.recover(**simulated_microscope(Recipe((32, 32), 5)).request(), max_iterations=12)
    began = time.process_time()
    result = robustam.recover(**given.request())
    seconds = time.process_time() - began
    assert result.pupil is not None
    ours = unexplained(result.estimate, result.pupil, unseen)
    print("\n| Method | Iterations | CPU seconds | Unexplained |\n|---|---|---|---|")
    print(f"| Ours | {len(result.trace)} | {seconds:.1f} | {ours:.3f} |", flush=True)
    for setting, run in ptylab(given, options.iterations, options.settings).items():
        shares = [
            unexplained(*pair, unseen) for pair in zip(run["images"], run["pupils"], strict=True)
        ]
        print(np.round(shares, 3), run["seconds"].round(1))
        kept = np.argmax(np.less_equal(shares, max(ours, np.nanmin(shares))))
        figures = f"{run['iterations'][kept]} | {run['seconds'][kept]:.1f} | {shares[kept]:.3f}"
        print(f"| PtyLab, {setting} | {figures} |", flush=True)


def main(arguments: list[str]) -> None:
    parts = {part.__name__: part for part in (errors, verdicts, smears, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=list(parts), help="only this one")
    parser.add_argument("--seeds", type=int, default=3, help="for each case")
    parser.add_argument("--problems", type=int, default=50, help="for the verdict")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--iterations", type=int, default=100, help="the most that PtyLab takes")
    parser.add_argument("--settings", nargs="+", default=[], help="of PtyLab, for the speed")
    parser.add_argument("--data", type=Path, help="the folder of the blood smears")
    parser.add_argument("--pictures", type=Path, help="a folder for theirs")
    parser.add_argument("--server", help="the URL of a service to solve them")
    options = parser.parse_args(arguments)
    chosen = [options.part] if options.part else list(parts)
    if {"errors", "speed"} & set(chosen) and "PEERS_PYTHON" not in os.environ:
        parser.error("Set PEERS_PYTHON to a Python that has PtyLab.")
    if {"smears", "speed"} & set(chosen) and not options.data:
        parser.error("Name the folder of the blood smears with --data.")
    recover: Recover = (
        robustam.Client(options.server).recover if options.server else robustam.recover
    )
    for name in chosen:
        parts[name](recover, options)
