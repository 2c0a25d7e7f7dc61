"""A scan laid out for the engine, and its fit put back in the caller's terms."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from solvers.imaging import census
from solvers.imaging.course import Course, Freedoms
from solvers.imaging.detector import SURVEYED_FRAMES, Detector
from solvers.imaging.fit import Fit
from solvers.imaging.frames import Frames
from solvers.imaging.positions import Positions
from solvers.imaging.prediction import Examiner
from solvers.imaging.probe import Probe
from solvers.imaging.sample import Sample
from solvers.imaging.scan.geometry import Geometry
from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Measured:
    """Frames, with what can be said of them before any fit."""

    frames: Frames
    detector: Detector
    examiner: Examiner
    lost: Array

    @classmethod
    def of(cls, frames: Frames, places: Array) -> Self:
        detector = Detector(frames, chosen := frames.spread(SURVEYED_FRAMES))
        lost = census.odd_ones(census.brightness(frames, detector), places)
        if lost.mean() > 0.5:
            lost[:] = False
        if lost[chosen].any():
            kept = np.flatnonzero(~lost)
            detector = Detector(frames, chosen := kept[:: len(kept) // SURVEYED_FRAMES + 1])
        return cls(frames, detector, Examiner(detector, frames[chosen]), lost)

    def subset(self, chosen: Array) -> Self:
        return type(self)(
            self.frames.subset(chosen), self.detector, self.examiner, self.lost[chosen]
        )


@dataclass(frozen=True)
class Stage:
    course: Course
    #: The estimate's place in the fit's sample, which has a margin for positions to move into.
    box: tuple[slice, slice]
    #: The given modes, times this, are those that the fit began with.
    gain: float

    @property
    def margin(self) -> int:
        return int(self.box[0].start)


def needed_shape(geometry: Geometry) -> tuple[int, ...]:
    corner = np.rint(geometry.positions).max(axis=0).astype(int)
    return tuple((corner + geometry.propagation.shape).tolist())


def staged(
    measured: Measured,
    geometry: Geometry,
    modes: Array,
    refines_probe: bool,
    freedoms: Freedoms,
    unseen: Array,
    random: np.random.Generator,
    shape: tuple[int, ...] | None = None,
) -> Stage:
    """The modes are scaled so that a clear sample, from which the fit begins, gives the frames."""
    needed, optics, detector = needed_shape(geometry), geometry.optics, measured.detector
    shape = tuple(np.maximum(needed, shape or needed).tolist())
    margin = 1 + freedoms.positions * round(8 + 0.04 * np.ptp(geometry.positions, axis=0).max())
    largest = np.abs(modes).max() + 1e-300
    empty = (optics.intensity(modes / largest) * detector.usable).sum()
    gain = np.sqrt(((detector.typical * detector.usable).sum() + 1e-20) / (empty + 1e-20)) / largest
    fit = Fit(
        measured.frames,
        optics,
        detector.copy(),
        Sample(np.ones(np.add(shape, 2 * margin), np.complex64)),
        Probe(modes * gain, refines_probe),
        Positions(geometry.positions + margin, margin - 1),
        random,
    )
    course = Course(fit, measured.examiner, freedoms, measured.lost.copy(), unseen)
    rows, columns = (slice(margin, margin + side) for side in shape)
    return Stage(course, (rows, columns), float(gain))


def lit_view(image: Array, light: Array) -> tuple[Array, Array]:
    """The well-lit part of a sample, with a soft edge."""
    level = np.average(light, weights=light + 1e-30)
    return image, np.clip(4 * (ndimage.uniform_filter(light, 3) / (level + 1e-30) - 0.35), 0, 1)
