"""The time of scans: beside the peers, beside bare transforms, and at ten times the size."""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

import robustam
from benchmarks.deployment import Deployment
from benchmarks.large_files import reporting
from benchmarks.peers.scan_peers import PEERS
from benchmarks.service import memory_cap
from benchmarks.shared import far_field_star, yardstick, yardstick_request
from robustam.simulate.detectors import image_error
from robustam.simulate.scans import Recipe, SimulatedScan, simulated_scan
from solvers.imaging.course import Freedoms
from solvers.imaging.frames import Frames
from solvers.imaging.scan.geometry import Geometry
from solvers.imaging.scan.stage import Measured, staged
from solvers.operators.propagation import FarField
from solvers.runtime.arrays import Array
from solvers.runtime.threads import core_count, serial_blas, spread
from solvers.warm_up import warm_up

_SIDE, _JUDGED_EPOCHS = 128, 16
#: A peer has reached an error when it is within this factor of it.
_NEAR = 1.05
#: With no truth, a peer has reached our image when it is this close.
_LIKE_OURS = 0.15


class Race(NamedTuple):
    name: str
    #: What the peers are told.
    scan: dict[str, Any]
    seconds: float
    error_of: Callable[[Array], float]
    goal: float


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def _simulated_race(name: str, seed: int) -> Race:
    scans = yardstick()
    data = scans.scan(seed, **scans.CASES[name])
    runs = [_timed(lambda: robustam.recover(**yardstick_request(data))) for _ in range(3)]
    told = {"counts": data["counts"], "positions": data["positions"], "probe": data["guess"]}
    told |= {"modes": len(data["probe"]), "moves": "jitter" in scans.CASES[name]}

    def error_of(image: Array) -> float:
        return float(scans.image_error(image, data["sample"], data["lit"]))

    seconds = float(np.median([seconds for _, seconds in runs]))
    return Race(name, told, seconds, error_of, error_of(runs[0][0].estimate))


def _star_race() -> Race:
    counts, positions, probe = far_field_star()
    operator = {"type": "ptychography", "positions": positions, "probe": probe}
    result, seconds = _timed(
        lambda: robustam.recover(operator | {"refine_probe": True}, intensities=counts)
    )
    told = {"counts": fft.fftshift(counts, (1, 2)), "positions": positions, "probe": probe}
    told |= {"modes": 3, "moves": True}
    lit = result.coverage > 0.25
    return Race("star", told, seconds, lambda v: image_error(v, result.estimate, lit), _LIKE_OURS)


def _peer_errors(peer: str, race: Race, patience: float) -> Iterator[tuple[float, float]]:
    """Its seconds and error, at epochs that are spread evenly on a log scale."""
    runner = Path(__file__).parent / "peers" / "scan_peers.py"
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "scan.npz"), Path(folder, "answer.npz")
        np.savez(problem, **race.scan)
        command: list[Any] = [os.environ["PEERS_PYTHON"], runner, peer, problem, answer]
        subprocess.run([*command, str(patience * race.seconds)], check=True, capture_output=True)
        seconds, images = (np.load(answer)[name] for name in ("seconds", "images"))
    for epoch in np.unique(np.geomspace(0.04, 1, _JUDGED_EPOCHS) * len(seconds) // 1.0001):
        yield seconds[int(epoch)], race.error_of(images[int(epoch)])


def peers(options: argparse.Namespace) -> None:
    print("| Scan | Program | Error | Seconds to it | Over ours |\n|---|---|---|---|---|")
    for name in options.cases:
        race = _star_race() if name == "star" else _simulated_race(name, options.seed)
        print(f"| {name} | robustam | {race.goal:.3f} | {race.seconds:.1f} | |", flush=True)
        for peer in options.peers:
            curve = list(_peer_errors(peer, race, options.patience))
            goal = _NEAR * max(race.goal, min(error for _, error in curve))
            seconds, error = next(point for point in curve if point[1] <= goal)
            ratio = seconds / race.seconds
            print(f"| | {peer} | {error:.3f} | {seconds:.1f} | {ratio:.1f} |", flush=True)


def _large_scan(frames: int, seed: int) -> SimulatedScan:
    return simulated_scan(Recipe(frame=(_SIDE, _SIDE), frames=frames, photons=1e6), seed)


def _pair_seconds(frames: int, cores: int) -> float:
    """SciPy's forward and backward transform, in place and in batches that fit the cache.

    Each core has a batch of its own, which is quicker than SciPy's `workers`.
    """
    batches, turns = np.ones((cores, 4, _SIDE, _SIDE), np.complex64), 400

    def pairs(batch: Array) -> None:
        for _ in range(turns):
            fft.fft2(batch, overwrite_x=True)
            fft.ifft2(batch, overwrite_x=True)

    seconds = _timed(lambda: spread(pairs, list(batches)))[1]
    return seconds * frames / (turns * cores * batches.shape[1])


def passes(options: argparse.Namespace) -> None:
    scan = _large_scan(1500, options.seed)
    frames, chosen = Frames.of(scan.exposure.readings), np.arange(len(scan.positions))
    random, measured = np.random.default_rng(0), Measured.of(frames, scan.positions)
    geometry = Geometry(scan.positions, FarField((_SIDE, _SIDE), True, 1), None)
    print("| Modes | One pass over a pair of transforms, for each mode |\n|---|---|")
    for modes in (1, 3):
        fit = staged(
            measured, geometry, scan.modes, True, Freedoms(), chosen[:0], random
        ).course.fit
        fit.probe.resize(modes)
        with serial_blas():
            ratios = [
                _timed(lambda fit=fit: fit.improve(random.permutation(chosen), 0.3))[1]  # type: ignore[misc]
                / _pair_seconds(len(chosen), core_count())
                for _ in range(7)
            ]
        print(f"| {modes} | {np.median(ratios) / modes:.2f} |", flush=True)


def sizes(options: argparse.Namespace) -> None:
    print("The worker is capped at 2 GB. Growth of unmapped memory, in bytes for each pixel:")
    for frames in options.frames:
        scan = _large_scan(frames, options.seed)
        request = scan.request()
        request["intensities"] = scan.exposure.readings.astype(np.uint16)
        with (
            tempfile.TemporaryDirectory() as folder,
            Deployment(Path(folder)) as service,
            robustam.Client(service.url, "") as client,
        ):
            client.recover(**simulated_scan(Recipe(frames=49)).request())  # loads the kernels
            with (
                memory_cap(service.processes("worker") + service.processes("child"), 2 * 10**9),
                reporting(f"{frames} frames", service, frames * _SIDE**2),
            ):
                result, seconds = _timed(lambda: client.recover(**request))  # noqa: B023
        pairs = seconds / np.median([_pair_seconds(frames, 1) for _ in range(5)])
        print(
            f"  {seconds:.0f} s, as long as {pairs:.0f} pairs of transforms on one core; "
            f"{len(result.trace)} passes, {result.verdict}, "
            f"error {image_error(result.estimate, scan.sample, scan.lit):.3f}",
            flush=True,
        )


PARTS = {part.__name__: part for part in (peers, passes, sizes)}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", default=["subpixel", "jitter", "modes", "star"])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--patience", type=float, default=30, help="a peer's time, over ours")
    parser.add_argument("--frames", nargs="+", type=int, default=[1000, 1500, 10_000])
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args(arguments)
    if "peers" in options.only and "PEERS_PYTHON" not in os.environ:
        parser.error("Set PEERS_PYTHON to a Python that has pty-chi, cdtools and PtyLab.")
    warm_up()
    for name in options.only:
        print(f"\n## {name}\n")
        PARTS[name](options)
