"""A measured focus series and a measured bead: beside the usual methods, and with faults added."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure

import robustam
from benchmarks.focus import Recover, gerchberg_saxton, pyotf, terms_of
from robustam.simulate.detectors import Camera
from solvers.runtime.arrays import Array

CELL, BEAD = "cell_focus_series.npz", "psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"


def spoiled(frames: Array, seed: int) -> Array:
    """Counted again by a camera with 2% bad pixels and cosmic rays, and with a frame lost."""
    random, light = np.random.default_rng(seed), frames.astype(float)
    light[random.integers(len(light))] = 0
    return Camera(faults=0.02).expose(light, random).readings


def correlation(first: Array, second: Array) -> float:
    """Without their means, which any two images share."""
    first, second = first - first.mean(), second - second.mean()
    return float(abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second))


def cell(recover: Recover, options: argparse.Namespace) -> dict[str, Array]:
    data = np.load(options.data / CELL)
    near = {"wavelength": 532e-9, "pixel_size": 0.64e-6, "distance": data["distances"].tolist()}
    operator = {"type": "coded-diffraction", "propagation": {"type": "angular-spectrum"} | near}
    clean, faulty = (
        recover(operator, intensities=frames, flat=data["flat"])
        for frames in (data["frames"], spoiled(data["frames"], options.seed))
    )
    for result in (clean, faulty):
        print(f"Cell: {result.verdict}, explained {result.explained:.2f}, {result.resolution}")
    print(f"With faults it correlates {correlation(clean.estimate, faulty.estimate):.3f}")
    plain = gerchberg_saxton(data["frames"] / data["flat"], near, 16, in_turn=False)[2]
    return {"Gerchberg-Saxton": plain, "ours": clean.estimate, "with faults": faulty.estimate}


def bead(recover: Recover, options: argparse.Namespace) -> dict[str, Array]:
    frames = tifffile.imread(options.data / BEAD)
    operator: dict[str, Any] = {"wavelength": 520e-9, "numerical_aperture": 0.85}
    operator |= {"pixel_size": 130e-9, "defocus": ((np.arange(25) - 12) * 300e-9).tolist()}
    clean, faulty = (
        recover({"type": "pupil"} | operator, intensities=own)
        for own in (frames, spoiled(frames, options.seed))
    )
    for result in (clean, faulty):
        print(f"Bead: {result.verdict}, explained {result.explained:.2f}, {result.strehl=:.2f}")
    assert clean.pupil is not None
    assert faulty.pupil is not None
    assert clean.zernike
    assert faulty.zernike
    inside = clean.pupil != 0
    print(f"With faults it correlates {correlation(clean.pupil[inside], faulty.pupil[inside]):.3f}")
    print(f"and its terms move by {np.linalg.norm(np.subtract(clean.zernike, faulty.zernike)):.3f}")
    levels = np.array([240, 250, 260, 280])
    theirs = pyotf(frames[:, 64:192, 67:195].astype(float), operator, levels)["pupils"]
    for level, pupil in zip(levels, theirs, strict=True):
        difference = np.linalg.norm(terms_of(pupil, operator) - clean.zernike)
        print(f"The terms of pyotf, less a background of {level}, differ by {difference:.3f}")
    return {"pyotf": theirs[2], "ours": clean.pupil, "with faults": faulty.pupil}


def draw(images: dict[str, Array], path: Path) -> None:
    figure = Figure((5 * len(images), 10), layout="constrained")
    for (above, below), (name, image) in zip(
        figure.subplots(2, len(images)).T, images.items(), strict=True
    ):
        image = image[np.ix_(image.any(axis=1), image.any(axis=0))]
        above.imshow(np.abs(image), cmap="gray", vmin=0, vmax=np.quantile(np.abs(image), 0.999))
        below.imshow(np.angle(image / image.sum()), cmap="twilight", vmin=-np.pi, vmax=np.pi)
        above.set_title(name)
    figure.savefig(path)


def main(arguments: list[str]) -> None:
    parts = {"cell": cell, "bead": bead}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts), help="the bead needs PEERS_PYTHON")
    parser.add_argument("--data", type=Path, default=Path("../shared/data/imaging"))
    parser.add_argument("--pictures", type=Path, help="a folder for them")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--server", help="the URL of a service to solve them")
    options = parser.parse_args(arguments)
    recover: Recover = (
        robustam.Client(options.server).recover if options.server else robustam.recover
    )
    for name in [options.only] if options.only else parts:
        images = parts[name](recover, options)
        if options.pictures:
            draw(images, options.pictures / f"{name}.png")
