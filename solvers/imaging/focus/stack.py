"""A few frames laid out for the engine: each is fitted, and tested on tiles that are withheld."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from solvers.imaging import saving
from solvers.imaging.course import STEADY, Course, Freedoms
from solvers.imaging.detector import Detector
from solvers.imaging.fit import Fit
from solvers.imaging.focus.planes import DISTANCE, Calibration, Planes, planes_of
from solvers.imaging.frames import Frames
from solvers.imaging.noise import first_noise
from solvers.imaging.positions import Positions
from solvers.imaging.prediction import Examiner
from solvers.imaging.probe import Probe
from solvers.imaging.reconstruction import Plan
from solvers.imaging.sample import Sample
from solvers.imaging.schedule import converge
from solvers.imaging.statistics import filled, neighbours
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Snapshot

_WITHHELD = 0.1
# Of fewer, one half would lack the near planes that lead a strong phase past its vortices.
_FEWEST_TO_PART = 16
_WORTH_MOVING = 0.01


def spikes(frames: Frames, deviation: float, roots: Callable[[Array], Array]) -> Array:
    """Marks lone pixels and thin tracks far from their neighbours, which a fit to a few frames
    would take into the sample before it could tell."""
    found = np.empty((frames.count, *frames.shape), bool)
    for frame in range(frames.count):
        image = roots(frames[np.array([frame])]).reshape(frames.shape)
        around = neighbours(filled(image, np.isfinite(image)))
        low, lower, upper, high = (around[..., rank] for rank in (1, 3, 5, 7))
        found[frame] = image - upper > 3 * (upper - low) + 4 * deviation
        found[frame] |= lower - image > 3 * (high - lower) + 4 * deviation
    return found.reshape(frames.count, -1)


class Stack:
    def __init__(self, frames: Frames, lost: Array, tile: int, seed: int) -> None:
        """Squares of side `tile` are withheld, from as few frames in each place as can be."""
        self.whole, self.lost, self.seed = frames, lost, seed
        count, shape, kept = frames.count, frames.shape, np.flatnonzero(~lost)
        random, tiles = np.random.default_rng(seed), -(-np.array(shape) // tile)
        turns = (random.random(tiles) + random.permutation(count)[:, None, None] / count) % 1
        turns = turns.repeat(tile, 1).repeat(tile, 2)[:, : shape[0], : shape[1]]
        self.is_withheld = turns.reshape(count, -1) < _WITHHELD
        self.detector = detector = Detector(frames, kept)
        detector.wraps = False
        if len(kept) < 3:  # the mean frame shares its noise with each
            blurred = ndimage.uniform_filter(detector.typical, 9)
            detector.noise = first_noise(frames[kept].reshape(-1, *shape), blurred, detector.step)
        self.is_spike = spikes(frames, detector.noise.deviation, detector.roots)
        self.screened = frames.only(~self.is_spike & ~self.is_withheld)
        self.withheld = frames.only(self.is_withheld & ~self.is_spike)
        self.examiner = Examiner(detector, self.screened[kept])
        if len(kept) == 1:  # a lone frame has no mean to differ from but a blank one
            blank = Examiner(detector, ndimage.uniform_filter(detector.typical, 33).reshape(1, -1))
            self.examiner.mean, self.examiner.count = blank.mean, frames.size
            self.examiner.limit = np.full_like(blank.limit, np.inf)

    def calmed(self) -> Array:
        """The frames as images, with spikes and gaps painted over."""
        images = self.whole[np.arange(self.whole.count)].reshape(-1, *self.whole.shape).copy()
        for image, is_spike in zip(images, self.is_spike.reshape(images.shape), strict=True):
            image[...] = filled(image, ~is_spike & self.detector.usable)
        return images

    def course(self, planes: Planes, sample: Sample, fluxes: Array, is_natural: bool) -> Course:
        count, shape = self.whole.count, self.whole.shape
        fit = Fit(
            self.screened,
            planes,
            self.detector.copy(),
            sample,
            Probe(np.ones((1, *shape)), refines=False),
            Positions(np.zeros((count, 2)), 0),
            np.random.default_rng(self.seed),
        )
        fit.planes, fit.fluxes = np.arange(count), fluxes.astype(np.float32)
        freedoms = Freedoms(detector=True, is_natural=is_natural, calibrate=Calibration())
        nothing = np.empty(0, np.intp)
        return Course(fit, self.examiner, freedoms, self.lost.copy(), nothing, self.withheld)

    def plan(
        self,
        snapshot: Callable[[Course], Snapshot],
        start: Array,
        view: Callable[[Array, Array], tuple[Array, Array]],
        choose: Callable[[Course], Course],
        rescue: Callable[[Course], Course],
    ) -> Plan:
        return Plan(
            snapshot,
            lambda frames: start,
            view,
            finds_background=False,
            finds_fluxes=False,
            choose=choose,
            halves=self.halves,
            rescue=rescue,
            release=self._release,
        )

    def readmit(self, course: Course) -> None:
        """Once there is a fit, its robust weights tell a spike from a fine feature."""
        course.fit.frames = self.whole.only(~self.is_withheld)

    def halves(self, course: Course) -> list[tuple[Array, Frames]]:
        """Every second plane, or with few planes a random half of each one's pixels."""
        fitted, whole = course.fitted, self.whole
        if len(fitted) >= _FEWEST_TO_PART:
            order = fitted[np.argsort(planes_of(course).places[fitted, DISTANCE])]
            calm = whole.only(~self.is_spike)
            return [(order[first::2], calm) for first in (0, 1)]
        side = course.fit.random.random(self.is_spike.shape) < 0.5
        return [(fitted, whole.only(own & ~self.is_spike)) for own in (side, ~side)]

    def _release(self, course: Course) -> None:
        course.fit.frames = self.whole


def set_free(course: Course, calibration: Calibration) -> None:
    """Let the frames move, in each of the ways allowed that the residuals call for."""
    for _ in range(2):
        present = course.freedoms.calibrate
        assert isinstance(present, Calibration)
        wider = present
        if calibration.drifts > present.drifts and _is_called_for(course, Calibration(drifts=True)):
            wider = replace(wider, drifts=True, level=calibration.level)
        if calibration.distances > present.distances:
            wider = replace(wider, distances=_is_called_for(course, Calibration(distances=True)))
        if wider == present:
            return
        course.freedoms = replace(course.freedoms, calibrate=wider)
        converge(course, "geometry", STEADY, 0.03, 2)


def _is_called_for(course: Course, calibration: Calibration) -> bool:
    return not course.is_stopped and calibration.step(course)[1] > _WORTH_MOVING


def state_of(course: Course) -> dict[str, Array]:
    return saving.state_of(course) | {"planes": planes_of(course).places}


def restore(course: Course, state: dict[str, Array]) -> bool:
    planes = planes_of(course)
    if "planes" not in state or state["sample"].shape != course.fit.sample.image.shape:
        return False
    course.fit.optics = planes.moved(state["planes"])
    return saving.restore(course, state)
