"""A whole reconstruction, from a first guess to the evidence for its verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from solvers.imaging import census, schedule
from solvers.imaging.course import BOLD, FINE, SETTLING, STEADY, Course, Freedoms
from solvers.imaging.frames import Frames
from solvers.imaging.instrument import Task
from solvers.imaging.prediction import Score
from solvers.imaging.resolution import Agreement, ring_correlation
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Snapshot

_ENTRIES_IN_HALVES, _FRAMES_IN_HALVES = 1 << 22, (250, 400)
_SPARE_ENTRIES, _MOST_SPARE_ROUNDS = 1 << 20, 14
_FLICKER = 0.03
_EMERGED, _FAR_FROM_NOISE = 0.5, 2


@dataclass(frozen=True)
class Plan:
    """What a model tells the engine."""

    #: The course's present estimate, in the caller's terms.
    snapshot: Callable[[Course], Snapshot]
    #: A sample to start from that has seen no frames but these.
    fresh_sample: Callable[[Array], Array]
    #: From a sample and its light, the image that users see and a weight for each of its pixels.
    view: Callable[[Array, Array], tuple[Array, Array]]
    finds_modes: bool = False
    #: Whether a poor start deserves more passes, as when a speckled probe has to be found.
    may_emerge_slowly: bool = False
    finds_background: bool = True
    finds_fluxes: bool = True
    #: Phase that is broader than this many pixels of the view hardly shows in the frames. It counts
    #: in the expected error, and not in the verdict.
    broadest: int | None = None
    #: The model's own choices, once the fit has settled. It gives the course to go on with.
    choose: Callable[[Course], Course] = lambda course: course
    #: For each of two halves, its frames and their entries. By default, they interleave in a scan.
    halves: Callable[[Course], list[tuple[Array, Frames]]] | None = None
    #: Takes a half's fit out of the traps that the model knows of.
    rescue: Callable[[Course], Course] = lambda course: course
    #: Follows the test, and gives the fit whatever was withheld from it.
    release: Callable[[Course], None] = lambda course: None


@dataclass(frozen=True)
class Repeatability:
    """How far two fits to disjoint halves of the frames agree."""

    agreement: Agreement
    #: The error that this implies for a fit to all frames, over the image's size and its contrast.
    error: float
    error_in_contrast: float


@dataclass(frozen=True)
class Outcome:
    course: Course
    #: From before the unseen frames joined the fit.
    score: Score
    #: None if there was no time for it, or nothing to repeat.
    repeatability: Repeatability | None
    converged: bool


def follow(course: Course, task: Task, snapshot: Callable[[Course], Snapshot]) -> None:
    """Have each pass reach the trace, and keep to the task's limits."""
    monitor, root = task.monitor, course.fit.frames.unit**0.5

    def after_pass(present: Course, stage: str) -> bool:
        monitor.note(stage, root * present.objective, present.step, lambda: snapshot(present))
        present.allowance = monitor.iterations_left
        return not monitor.exhausted and present.step >= task.options.tolerance

    course.after_pass, course.allowance = after_pass, monitor.iterations_left
    course.is_stopped = monitor.exhausted


def reconstruct(course: Course, task: Task, plan: Plan) -> Outcome:
    follow(course, task, plan.snapshot)
    course.go(2, "robust-am", BOLD)
    if course.freedoms.is_natural:
        course.unwind()
    if plan.finds_fluxes and course.flux_misfit() > _FLICKER:
        course.freedoms = replace(course.freedoms, fluxes=True)
    schedule.converge(course, "robust-am", BOLD, 0.15)
    schedule.converge(course, "robust-am", STEADY, 0.1, 2)
    score = course.score
    if plan.may_emerge_slowly and score.attained < _EMERGED and score.excess > _FAR_FROM_NOISE:
        # Before an image has emerged, no correction would seem to be needed.
        schedule.converge(course, "robust-am", STEADY, 0.02, 8)
    if course.freedoms.is_natural:
        course = schedule.without_vortices(course)
    if schedule.is_worth_more(course):
        course.freedoms = replace(
            course.freedoms, fluxes=plan.finds_fluxes, background=plan.finds_background
        )
        course.go(1, "robust-am", STEADY)
    if plan.finds_modes:
        course = schedule.with_enough_modes(course)
    course = plan.choose(schedule.with_distortion_settled(course))
    schedule.drop_needless_corrections(course)
    schedule.converge(course, "robust-am", STEADY, 0.02)
    while task.options.tolerance == 0 and not course.is_stopped:
        course.go(1, "robust-am", STEADY)
    course.go(1, "robust-am", FINE)
    score = course.score
    repeatability = _repeated(course, task, plan) if score.explained > 0 else None
    course.unseen = course.unseen[:0]
    plan.release(course)
    course.go(1 + _spare_rounds(course), "finish", SETTLING)
    course.go(2, "finish", FINE)
    return Outcome(course, score, repeatability, converged=not task.monitor.exhausted)


def _spare_rounds(course: Course) -> int:
    """A small fit is too noisy for slow drift to show, and can afford to outlast it."""
    frames = course.fit.frames
    return min(_SPARE_ENTRIES // (frames.count * frames.size), _MOST_SPARE_ROUNDS)


def _repeated(course: Course, task: Task, plan: Plan) -> Repeatability | None:
    """The halves share the instrument's calibration, but nothing of the sample."""
    places, fitted = course.fit.positions.places, course.fitted
    count = int(np.clip(_ENTRIES_IN_HALVES // course.fit.frames.size, *_FRAMES_IN_HALVES))
    central = np.sort(census.central(places, fitted, count))
    if (len(central) < 2 and not plan.halves) or task.monitor.seconds_left <= 0:
        return None
    inner = np.linalg.norm(places[course.tested] - places[central].mean(axis=0), axis=1)
    unseen = course.tested[np.argsort(inner)[:8]]

    def fitted_to(own: Array, pixels: Array | bool = True, frames: Frames | None = None) -> Course:
        half = course.branch()
        half.fit.frames = frames or half.fit.frames
        half.fit.sample = type(half.fit.sample)(plan.fresh_sample(own), half.fit.sample.constraint)
        half.fit.probe.refines, half.fit.positions.regime = False, "held"
        half.fit.detector.measured = half.fit.detector.measured & pixels
        half.freedoms, half.passes = Freedoms(is_natural=course.freedoms.is_natural), 0
        half.unseen, half.survey_size = unseen, 12
        half.lost = ~np.isin(np.arange(len(places)), [*own, *unseen])
        follow(half, replace(task, monitor=task.monitor.aside(120)), plan.snapshot)
        half.survey()
        schedule.converge(half, "verdict", BOLD, 0.15, 2)
        half = plan.rescue(half)
        half.go(1 + _spare_rounds(course) // 2, "verdict", STEADY)
        half.go(1, "verdict", FINE)
        return half

    if plan.halves:
        halves = [fitted_to(own, frames=frames) for own, frames in plan.halves(course)]
    else:
        halves = [fitted_to(own) for own in census.halves(places, central)]
    # Where half of the frames overlap too little, each fit gets half of every frame's pixels.
    worst = max(half.score.unexplained for half in halves)
    if not plan.halves and worst > 2 * course.score.unexplained + 0.03:
        pixels = course.fit.random.random(course.fit.frames.shape) < 0.5
        halves = [fitted_to(central, own) for own in (pixels, ~pixels)]
    one, other = (plan.view(half.fit.sample.image, half.light) for half in halves)
    return _compared(one, other, plan.broadest) if task.monitor.seconds_left > 0 else None


def _compared(
    one: tuple[Array, Array], other: tuple[Array, Array], broadest: int | None
) -> Repeatability | None:
    window = np.minimum(one[1], other[1])
    if not window.any():
        return None
    box = np.ix_(*(np.flatnonzero(window.any(axis=axis)) for axis in (1, 0)))
    first, second, window = one[0][box].astype(complex), other[0][box], window[box].astype(float)
    weights = window**2

    def size(values: Array) -> float:
        return float(np.average(np.abs(values) ** 2, weights=weights)) ** 0.5 + 1e-30

    second = second * np.sign(np.vdot(second * weights, first))
    error, mean = size(first - second) / 2, (first + second) / 2
    contrast = size(mean - np.average(mean, weights=weights))
    if broadest:
        turn = ndimage.uniform_filter(first * second.conj() * weights, broadest, mode="constant")
        second = second * np.sign(turn)
    agreement = ring_correlation(first, second, window)
    return Repeatability(agreement, error / size(mean), size(first - second) / 2 / contrast)
