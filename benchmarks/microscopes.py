"""What the benchmark of Fourier ptychography measures with: the smears, the peer and the errors."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from scipy import io

from robustam.simulate.detectors import image_error
from solvers.imaging.fourier.lens import Lens, image_of, resized, spectrum_of
from solvers.runtime.arrays import Array

#: "images", "pupils" and CPU "seconds" after more and more "iterations".
Run = dict[str, Array]

SMEARS = ("bloodsmear_green", "blood_aberration")
_FAR, _EDGE = 1.0, 10  # metres to the LEDs; pixels that the error leaves out


@dataclass(frozen=True)
class Stack:
    lens: Lens
    sines: Array
    intensities: Array

    @classmethod
    def of_smear(cls, folder: Path, name: str) -> Self:
        stored = io.loadmat(folder / f"{name}.mat")
        sines = np.loadtxt(folder / f"{name}_illumination.csv", delimiter=",", skiprows=1)
        lens = Lens(stored["wlength"].item(), 0.1, (1.845e-6, 1.845e-6))
        return cls(lens, sines, np.ascontiguousarray(stored["imlow_HDR"].transpose(2, 0, 1)) ** 2)

    def only(self, chosen: Array) -> Self:
        return replace(self, sines=self.sines[chosen], intensities=self.intensities[chosen])

    def request(self) -> dict[str, Any]:
        operator = {"type": "fourier-ptychography", "illumination": self.sines} | vars(self.lens)
        return {"operator": operator, "intensities": self.intensities}

    def write_for_ptylab(self, path: Path, distance: float = _FAR) -> None:
        cosines = np.sqrt(1 - np.square(self.sines).sum(axis=1, keepdims=True))
        with h5py.File(path, "w") as file:
            file["ptychogram"], file["encoder"] = self.intensities, distance * self.sines / cosines
            file["wavelength"], file["NA"] = [self.lens.wavelength], [self.lens.numerical_aperture]
            file["dxd"], file["magnification"] = [4 * self.lens.pixel_size[0]], [4.0]
            file["zled"] = [distance]


def ptylab(stack: Stack, iterations: int, settings: Sequence[str] = ()) -> dict[str, Run]:
    """For each of its settings, or of those named, the course of a run."""
    runner = Path(__file__).with_name("peers") / "ptylab_fourier.py"
    with tempfile.TemporaryDirectory() as folder:
        stack.write_for_ptylab(problem := Path(folder, "problem.hdf5"))
        command = [
            os.environ["PEERS_PYTHON"],
            str(runner),
            str(problem),
            str(iterations),
            *settings,
        ]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return {path.stem: dict(np.load(path)) for path in sorted(Path(folder).glob("*.npz"))}


def plain_image(stack: Stack, upsampling: int, passes: int = 8) -> Array:
    """Zheng's alternating projections, from the middle outwards, with a pupil that is fitted."""
    shape = stack.intensities.shape[1:]
    inside = np.hypot(*stack.lens.coordinates(shape)) <= 1
    order, pupil = np.argsort(np.linalg.norm(stack.sines, axis=1)), inside.astype(complex)
    amplitudes, wide = np.sqrt(np.maximum(stack.intensities, 0)), tuple(np.multiply(shape, 6))
    spectrum = resized(spectrum_of(amplitudes[order[0]].astype(complex)), wide)
    for frame in np.tile(order, passes):
        window = _window(spectrum, _centres(stack)[frame], shape)
        field = image_of(window * pupil, shape)
        change, before = (
            spectrum_of(amplitudes[frame] * np.sign(field)) - window * pupil,
            window + 0,
        )
        window += pupil.conj() * change / np.abs(pupil).max() ** 2
        pupil += inside * before.conj() * change / np.abs(before).max() ** 2
    return image_of(spectrum, tuple(np.multiply(shape, upsampling)))


def unexplained(image: Array, pupil: Array, unseen: Stack) -> float:
    """The share of the variance of frames that a result fails to predict, averaged over them.

    Each may take its own brightness, background and, in whole steps, its own direction.
    """
    shape, shares = unseen.intensities.shape[1:], []
    spectrum = resized(spectrum_of(image), tuple(np.multiply(shape, 6)))
    inner = (slice(_EDGE, -_EDGE),) * 2
    for centre, frame in zip(_centres(unseen), unseen.intensities, strict=True):
        measured, tried = np.sqrt(np.maximum(frame[inner], 0)).ravel(), {}
        while True:
            for place in (tuple(centre + step - 1) for step in np.ndindex(3, 3)):
                if place not in tried:
                    field = image_of(_window(spectrum, np.array(place), shape) * pupil, shape)
                    tried[place] = (
                        1 - np.corrcoef(np.abs(field[inner]).ravel(), measured)[0, 1] ** 2
                    )
            if (best := min(tried, key=tried.__getitem__)) == tuple(centre):
                break
            centre = np.array(best)
        shares.append(tried[best])
    return float(np.mean(shares))


def sample_error(estimate: Array, truth: Array) -> float:
    """On the truth's pixels, and without a rim that a periodic model would spoil."""
    rim = min(truth.shape) // 12
    inner = np.pad(np.ones(np.subtract(truth.shape, 2 * rim), bool), rim)
    return image_error(image_of(spectrum_of(estimate), truth.shape), truth, inner)


def _centres(stack: Stack) -> Array:
    radius = stack.lens.radius(stack.intensities.shape[1:])
    return np.rint(stack.sines / stack.lens.numerical_aperture * radius).astype(int)


def _window(spectrum: Array, centre: Array, shape: tuple[int, ...]) -> Array:
    first = np.array(spectrum.shape) // 2 + centre - np.array(shape) // 2
    return spectrum[*map(slice, first, first + shape)]
