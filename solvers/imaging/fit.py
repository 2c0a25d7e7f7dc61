"""Robust alternating minimization over small batches of frames."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from solvers.imaging import sweep
from solvers.imaging.detector import Detector
from solvers.imaging.frames import Frames
from solvers.imaging.optics import Optics
from solvers.imaging.positions import Positions
from solvers.imaging.probe import Probe
from solvers.imaging.sample import Sample
from solvers.runtime.arrays import Array
from solvers.runtime.threads import pieces, spread

_WORK_PER_PIXEL = 50
_DAMPING = 0.05
_PROBE_STEPS = 32  # in a pass: all frames share the probe, so a large scan has some to spare
_PROBE_SHARE = 0.45  # of the step, since sample and probe both answer the same residual


@dataclass
class Fit:
    """Frame j is fluxes[j] * sum over modes of |propagate(mode * the sample at places[j])|^2,
    plus the detector's background and glows[j]."""

    frames: Frames
    optics: Optics
    detector: Detector
    sample: Sample
    probe: Probe
    positions: Positions
    random: np.random.Generator

    def __post_init__(self) -> None:
        count = self.frames.count
        self.planes = np.zeros(count, np.intp)
        self.fluxes, self.leeways, self.trusts = np.ones((3, count), np.float32)
        self.glows = np.zeros(count, np.float32)
        #: What the latest sweep over each frame found.
        self.sums = np.zeros((count, sweep.SUMS))

    def copy(self) -> Self:
        """One that can go its own way, on the same frames."""
        shared = (self.frames, self.optics, self.sample.constraint)
        return copy.deepcopy(self, {id(part): part for part in shared})

    @staticmethod
    def batch_size(count: int) -> int:
        """Small batches converge sooner, and large ones keep more cores busy."""
        return 2 * int(np.clip(round(count**0.5 / 4), 1, 16))

    def improve(
        self,
        chosen: Array,
        rate: float,
        *,
        moves_probe: bool = True,
        locates: bool = False,
        evenness: float = 0,
        mean_light: float = 0,
    ) -> None:
        """One pass over the chosen frames, in their order.

        A step over the batch's own light is quick, but gives the beam's dim rim as much say as
        its middle. `evenness` adds that many times the usual light. `mean_light` is what a
        typical pixel gets from a frame, averaged over all frames.
        """
        moves_probe &= self.probe.refines
        size = self.batch_size(len(chosen))
        scene, peak = self._scene(), float(self.probe.light.max())
        floor = _DAMPING * peak + evenness * max(peak, size * mean_light)
        window = self.probe.modes.shape[1:]
        gradients, lights = (
            np.empty((size, *window), np.complex64),
            np.empty((size, *window), np.float32),
        )
        for index, batch in enumerate(np.array_split(chosen, -(-len(chosen) // size))):
            moves_probe &= index < _PROBE_STEPS
            parts = self._parts(len(batch))
            spectra = np.zeros(
                (len(parts), len(self.probe.modes) * moves_probe, *window), np.complex64
            )
            powers = np.zeros((len(parts), *window), np.float32)
            scene = scene._replace(spectra=self.probe.spectra)
            pulls = [
                sweep.Pulls(gradients[part], lights[part], *own)
                for part, *own in zip(parts, spectra, powers, strict=True)
            ]
            self._sweep(scene, batch, parts, pulls, None, locates)
            corners = np.rint(self.positions.places[batch]).astype(np.intp)
            whole = sweep.Pulls(
                gradients[: len(batch)], lights[: len(batch)], spectra[0], powers[0]
            )
            self.sample.descend(corners, whole, floor, rate * (1 + evenness))
            if moves_probe:
                self.probe.descend(spectra.sum(axis=0), powers.sum(axis=0), _PROBE_SHARE * rate)

    def predict(self, chosen: Array, locates: bool = False) -> Array:
        predicted = np.empty((len(chosen), self.frames.size), np.float32)
        parts = self._parts(len(chosen))
        stack, image = np.empty((0, 0, 0), np.complex64), np.empty((0, 0), np.float32)
        nothing = sweep.Pulls(stack, np.empty((0, 0, 0), np.float32), stack, image)
        self._sweep(self._scene(), chosen, parts, [nothing] * len(parts), predicted, locates)
        return predicted

    def coverage(self, chosen: Array, weights: Array | None = None) -> Array:
        """The light that each pixel of the sample received in these frames."""
        total, light = np.zeros(self.sample.image.shape, np.float32), self.probe.light
        height, width = light.shape
        corners = np.rint(self.positions.places[chosen]).astype(int).tolist()
        for index, (row, column) in enumerate(corners):
            own = light if weights is None else weights[index] * light
            total[row : row + height, column : column + width] += own
        return total

    def _parts(self, count: int) -> list[slice]:
        work = _WORK_PER_PIXEL * self.frames.size * len(self.probe.modes)
        return pieces(count, work, most=2 if count < 16 else 4 if count < 32 else 8)

    def _scene(self) -> sweep.Scene:
        detector = self.detector
        return sweep.Scene(
            self.sample.image,
            self.probe.spectra,
            self.optics.tilt,
            self.optics.transfers,
            detector.background.ravel(),
            detector.usable.astype(np.float32).ravel(),
            detector.strictness,
            np.float32(detector.noise.offset),
            np.float32(0.3 * detector.noise.gain),
            np.float32(detector.ceiling),
        )

    def _sweep(
        self,
        scene: sweep.Scene,
        batch: Array,
        parts: list[slice],
        pulls: list[sweep.Pulls],
        predicted: Array | None,
        locates: bool,
    ) -> None:
        sums = self.sums[batch]
        predicted = np.empty((0, 0), np.float32) if predicted is None else predicted

        def work(index: int) -> None:
            part = parts[index]
            chosen = batch[part]
            columns = (self.frames, self.positions.places, self.planes, self.fluxes, self.leeways)
            rows = sweep.Batch(*(column[chosen] for column in (*columns, self.glows, self.trusts)))
            sweep.sweep(scene, rows, sums[part], predicted[part], pulls[index], locates)

        spread(work, range(len(parts)))
        self.sums[batch] = sums
