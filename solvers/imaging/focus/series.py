"""A focus series or an in-line hologram, from its frames to its picture."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from solvers.imaging import schedule
from solvers.imaging.census import LOST_RATIO
from solvers.imaging.constraints import Knowledge
from solvers.imaging.course import BOLD, STEADY, Course
from solvers.imaging.focus import advice, spectra, stack
from solvers.imaging.focus.planes import (
    DISTANCE,
    DRIFT,
    Calibration,
    Planes,
    planes_of,
    resized,
    transfer,
)
from solvers.imaging.focus.stack import Stack
from solvers.imaging.frames import Frames
from solvers.imaging.instrument import Instrument, Linear, Picture, Task
from solvers.imaging.reconstruction import follow, reconstruct
from solvers.imaging.sample import Sample
from solvers.imaging.verdict import picture
from solvers.operators.base import Operator
from solvers.operators.propagation import NearField
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Snapshot

_TILE = 8
_LEAST_DRIFT, _LEAST_RESCALING = 0.3, 0.03
_CLEARLY_BETTER = 0.95
# The steep edge of a thick sample grows vortices for as long as its broad phase builds up.
_UNWINDS_UNTIL = 45


@dataclass(frozen=True)
class Layout:
    """One reading of the frames."""

    stack: Stack
    places: Array
    #: The frames' place in those of the stack, which have a border unless they are periodic.
    box: tuple[slice, ...]

    @property
    def is_periodic(self) -> bool:
        return not self.box[0].start


@dataclass
class FocusSeries(Instrument):
    """Frame j is |propagate(x, distances[j])|^2, with a brightness and a drift of its own."""

    propagation: NearField
    operator: Operator | None = None
    refines: Calibration = field(default_factory=lambda: Calibration(True, True))
    #: "periodic", "open" or "auto".
    edges: str = "auto"
    knowledge: Knowledge = field(default_factory=Knowledge)

    def __post_init__(self) -> None:
        self.signal_shape = self.propagation.shape
        self.measurement_shape = (self.propagation.planes, *self.signal_shape)
        self.distances = np.array(self.propagation.distances, float)

    def memory_bytes(self) -> float:
        return (90 * self.frames + 600) * math.prod(self._wide_shape(np.zeros((1, 2)))) + 2e8

    def reconstruct(self, task: Task) -> Picture:
        images = task.read(np.arange(self.frames))
        levels = _levels(images)
        layout, course = self._set_up(task, images, levels)

        def snapshot(course: Course) -> Snapshot:
            image = self._fitted(layout, course)[0]
            return Snapshot(image.reshape(1, -1), None, stack.state_of(course), shape=image.shape)

        def choose(course: Course) -> Course:
            stack.set_free(course, replace(self.refines, level=self._level(layout)))
            layout.stack.readmit(course)
            return course

        def view(image: Array, light: Array) -> tuple[Array, Array]:
            inside = np.pad(np.ones(np.subtract(self.signal_shape, 2)), 1)
            return image[layout.box], ndimage.uniform_filter(inside, 7, mode="constant")

        start = self._blank(layout, levels)
        outcome = reconstruct(
            course, task, layout.stack.plan(snapshot, start, view, choose, _unwound)
        )
        image, places = self._fitted(layout, outcome.course)
        found = picture(outcome, image, lambda: advice.of_series(outcome))
        found.outliers = found.outliers[:, *layout.box]
        found.left_out = int(np.count_nonzero(~np.isfinite(images)))
        scales = found.arrays["frame_scales"]
        found.arrays |= {
            "frame_scales": scales / np.median(scales[outcome.course.fitted]),
            "fitted_frames": found.arrays["fitted_frames"][:, *layout.box],
            "positions": -places[:, DRIFT] + 0.0,
            **{name: found.arrays[name][layout.box] for name in ("background", "detector_defects")},
        }
        found.figures["found"] = {
            "distances": places[:, DISTANCE].tolist(),
            "edges": "periodic" if layout.is_periodic else "open",
        }
        found.notes += advice.on_places(self.distances, places, outcome.course.fitted)
        may_be_exact = layout.is_periodic or (found.report.advice and self.edges != "open")
        if self.operator and may_be_exact and not layout.stack.detector.step:
            found.linear = Linear(self.operator, image)
        return found

    def _set_up(self, task: Task, images: Array, levels: Array) -> tuple[Layout, Course]:
        """Brief fits settle the edges, and whether to believe the spectra about the places."""
        lost = np.abs(np.log(levels / np.median(levels))) > np.log(LOST_RATIO)
        lost &= not lost.all()
        plain = Stack(Frames.of(images), lost, _TILE, task.options.seed)
        stated = np.column_stack([np.zeros((self.frames, 2)), self.distances])
        guesses = [stated, *self._guesses(plain, stated)]
        layouts = []
        if self.edges != "open":
            layouts.append(Layout(plain, stated, tuple(map(slice, (0, 0), self.signal_shape))))
        if self.edges != "periodic":
            spare = np.subtract(self._wide_shape(guesses[-1][:, DRIFT]), self.signal_shape)
            border = [(0, 0), *((n // 2, n - n // 2) for n in spare)]
            wide = Frames.of(np.pad(images, border, constant_values=np.nan))
            box = tuple(map(slice, spare // 2, spare // 2 + self.signal_shape))
            layouts.append(Layout(Stack(wide, lost, _TILE, task.options.seed), stated, box))
        for layout in layouts if task.resume else ():
            if task.resume and stack.restore(
                course := self._course(task, layout, levels), task.resume.state
            ):
                return layout, course

        def tried(layout: Layout) -> tuple[float, Layout]:
            course = self._course(task, layout, levels)
            follow(
                course, replace(task, monitor=task.monitor.aside(99)), lambda _: Snapshot(stated)
            )
            course.go(2, "set-up", BOLD)
            course.go(1, "set-up", STEADY)
            return course.score.unexplained, layout

        best = layouts[0]
        if len(layouts) + len(guesses) > 2:
            error, best = tried(best)
            changes: list[dict[str, Any]] = [{"places": places} for places in guesses[1:]]
            changes += [{"stack": other.stack, "box": other.box} for other in layouts[1:]]
            for change in changes:
                other_error, other = tried(replace(best, **change))
                if other_error < _CLEARLY_BETTER * error:
                    error, best = other_error, other
        return best, self._course(task, best, levels)

    def _guesses(self, plain: Stack, stated: Array) -> list[Array]:
        kept, guesses = np.flatnonzero(~plain.lost), []
        if len(kept) < 2 or min(self.signal_shape) < 16:
            return []
        values, places = spectra.spectra_of(plain.calmed()[kept]), stated.copy()
        if self.refines.drifts:
            shifts = spectra.drifts(values, self.distances[kept])
            if np.ptp(shifts, axis=0).max() > _LEAST_DRIFT:
                places[kept, DRIFT] = shifts - shifts[np.abs(self.distances[kept]).argmin()]
                guesses.append(places)
        if self.refines.distances and len(set(self.distances[kept])) > 2:
            along = self._wavenumbers(values.shape[1:])
            factor = spectra.scale(values, places[kept, DRIFT], self.distances[kept], along)
            if abs(factor - 1) > _LEAST_RESCALING:
                guesses.append(places * [1, 1, factor])
        return guesses

    def _wavenumbers(self, shape: tuple[int, ...]) -> Array:
        return resized(self.propagation, shape).wavenumbers()

    def _wide_shape(self, drifts: Array) -> tuple[int, ...]:
        """With room for the light that comes in from beyond the edges."""
        near = self.propagation
        spread = near.wavelength * np.abs(self.distances).max() / (2 * near.pixel_sizes**2)
        borders = np.minimum(0.4 * spread, np.divide(self.signal_shape, 4)) + 4
        sides = self.signal_shape + 2 * (borders + np.abs(drifts).max(axis=0))
        return tuple(fft.next_fast_len(int(side), real=True) for side in sides)

    def _blank(self, layout: Layout, levels: Array) -> Array:
        frames = layout.stack.whole
        return np.full(frames.shape, (np.median(levels) / frames.unit) ** 0.5, np.complex64)

    def _course(self, task: Task, layout: Layout, levels: Array) -> Course:
        frames, start, constraint = layout.stack.whole, self._blank(layout, levels), None
        border = [
            (part.start, n - part.stop) for part, n in zip(layout.box, frames.shape, strict=True)
        ]
        if task.start is not None:
            size = np.sqrt(np.mean(np.abs(task.start) ** 2))
            start = start * np.pad(task.start / size, border, "edge")
        if known := self.knowledge:
            if known.support is not None:
                known = replace(known, support=np.pad(known.support, border, "edge"))
            constraint = known.impose
        planes = Planes.at(
            layout.places, self._wavenumbers(frames.shape), np.ones(frames.shape, bool)
        )
        fluxes = np.where(layout.stack.lost, 1, levels / np.median(levels))
        course = layout.stack.course(planes, Sample(start, constraint), fluxes, is_natural=True)
        course.unwinds_until = _UNWINDS_UNTIL
        if layout.places[:, DRIFT].any():
            drifting = Calibration(drifts=True, level=self._level(layout))
            course.freedoms = replace(course.freedoms, calibrate=drifting)
        return course

    def _level(self, layout: Layout) -> tuple[slice, ...] | None:
        return None if layout.is_periodic or self.knowledge else layout.box

    def _fitted(self, layout: Layout, course: Course) -> tuple[Array, Array]:
        """The image in the caller's units, and the places that go with it.

        A common move of all frames is one of the image. It is put where the frame nearest to the
        sample shows it, and as far from the frames as was stated.
        """
        fit, planes, fitted = course.fit, planes_of(course), course.fitted
        image, origin = fit.sample.image.astype(complex), np.zeros(3)
        nearest = fitted[np.abs(self.distances[fitted]).argmin()]
        if not self.knowledge:
            origin[DRIFT] = planes.places[nearest, DRIFT]
            moves = (planes.places - layout.places)[:, DISTANCE]
            origin[DISTANCE] = moves[fitted if self.distances[nearest] else nearest].mean()
        if origin.any():
            image = fft.ifft2(fft.fft2(image) * transfer(planes.wavenumbers.real, origin))
        image = image[layout.box] * (fit.frames.unit * float(np.median(fit.fluxes[fitted]))) ** 0.5
        image *= phase(np.array(image.sum())).conj()
        return self.knowledge.typed(image), planes.places - origin


def _unwound(half: Course) -> Course:
    schedule.converge(half, "verdict", STEADY, 0.1, 2)
    return schedule.without_vortices(half)


def _levels(images: Array) -> Array:
    """Each frame's mean, which is the same at any distance, without its brightest outliers."""
    levels = np.zeros(len(images))
    for index, image in enumerate(images):
        if (values := image[np.isfinite(image)].astype(float)).size:
            levels[index] = (
                np.minimum(values, 2 * np.quantile(values, 0.97)).mean() or values.mean()
            )
    return np.maximum(levels, 1e-9 * np.abs(levels).max() or 1)
