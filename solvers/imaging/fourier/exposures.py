"""What a microscope's frames say before any fit. Directions are in radii of the pupil."""

import numpy as np

from solvers.imaging import census
from solvers.imaging import noise as noises
from solvers.imaging.detector import Detector
from solvers.imaging.fourier.examiner import FrameExaminer, level_of
from solvers.imaging.frames import Frames
from solvers.imaging.statistics import filled, local_median, quantiles
from solvers.runtime.arrays import Array

_SURVEYED, _PEERS, _HELD_OUT = 24, 7, 10


class Exposures:
    def __init__(self, frames: Frames, directions: Array) -> None:
        self.frames, self.radii = frames, np.linalg.norm(directions, axis=1)
        self.levels = np.array([level_of(f) for piece in frames.pieces() for f in frames[piece]])
        near = self.radii <= max(0.9, self.radii.min())
        self.brightness = max(float(np.quantile(self.levels[near], 0.7)), 1e-30)
        self.is_bright = (self.levels > 0.3 * self.brightness) & (self.radii < 1.15)
        self.lost = self._blank()
        #: The frames that the direct light fills, and the darkest.
        self.bright = np.flatnonzero(self.is_bright & (self.levels > 0.6 * self.brightness))
        dark = np.flatnonzero(~self.is_bright & ~self.lost)
        dark = dark[np.argsort(self.levels[dark])]
        bright, dim = (frames[_some(kind)] for kind in (self.bright, dark))
        self.detector = self._detector(bright, frames[dark[:_SURVEYED]], np.vstack([bright, dim]))
        self.examiner = FrameExaminer(self.detector, [bright, frames[dark[-2 * _SURVEYED :]]])
        sizes = np.sqrt(np.maximum(self.levels, 0) + self.detector.noise.gain)
        self.leeways = np.maximum(sizes / np.median(sizes), 1).astype(np.float32)

    def mended(self, chosen: Array) -> Array:
        """Bright-field frames as images, with their gaps, defects and cosmic rays painted over."""
        images = self.frames[chosen].reshape(-1, *self.frames.shape)
        for index, image in enumerate(images):
            image = filled(image, self.detector.usable)
            around = local_median(image)
            excess = image - around
            images[index] = np.where(excess > 4 * np.quantile(abs(excess), 0.8), around, image)
        return images

    def held_out(self, directions: Array, random: np.random.Generator) -> Array:
        """Dark-field frames test what only phase retrieval can know. Far out they are noise."""
        among = np.flatnonzero(~self.lost & ~self.is_bright)
        among = (
            among[self.radii[among] <= np.quantile(self.radii[among], 0.6)] if len(among) else among
        )
        if len(among) < 8:
            among = np.flatnonzero(~self.lost)
        share = min(_HELD_OUT / len(among), 0.15)
        return census.held_out(directions, among, random, share)[: len(among) - 1]

    def _blank(self) -> Array:
        """Far darker than frames that are lit as steeply, or more so."""
        order = np.argsort(self.radii, kind="stable")
        padded = np.pad(self.levels[order], (0, _PEERS), "reflect")
        peers = np.median(np.lib.stride_tricks.sliding_window_view(padded[1:], _PEERS), axis=1)
        lost = np.empty(len(order), bool)
        lost[order] = self.levels[order] * 2 * census.LOST_RATIO < peers
        lost &= np.abs(self.radii - 1) > 0.15
        lost |= (self.radii < 0.7) & (self.levels * census.LOST_RATIO < self.brightness)
        return lost & (lost.mean() < 0.5)

    def _detector(self, bright: Array, darkest: Array, both: Array) -> Detector:
        """Dead pixels show in the bright frames, hot ones in the darkest, and noise in all."""
        shape = self.frames.shape
        detector = Detector(self.frames, _some(np.flatnonzero(~self.lost), 2 * _SURVEYED))
        images = np.where(np.isfinite(both), both, np.nan).reshape(-1, *shape)
        errors = np.diff(np.diff(images, 2, axis=1), 2, axis=2) / 6
        expected = (images[:, :-2] + 4 * images[:, 1:-1] + images[:, 2:]) / 6
        expected = (expected[..., :-2] + 4 * expected[..., 1:-1] + expected[..., 2:]) / 6
        noise = noises.Noise.bounded_by(expected, errors, detector.step)
        detector.noise = noise if (both < 0).any() else noises.settled(noise, detector.step)
        photon, defects = detector.noise.offset / 0.375, np.zeros(shape, bool)
        if len(bright):
            high = filled(quantiles(bright, 0.7)[0].reshape(shape), detector.measured)
            around = local_median(high)
            defects |= (high < 0.05 * around) & (around > 10 * photon)
        low = quantiles(darkest if len(darkest) > 4 else bright, 0.2)[0].reshape(shape)
        low = filled(low, detector.measured)
        defects |= low > (6 if len(darkest) > 4 else 1.5) * (np.abs(local_median(low)) + photon)
        detector.defects = defects & detector.measured
        return detector


def _some(among: Array, most: int = _SURVEYED) -> Array:
    return among[:: len(among) // most + 1]
