"""The order of a reconstruction, and its choices: each is settled by frames that it never saw."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from solvers.imaging import census
from solvers.imaging.course import BOLD, STEADY, Course, Pace
from solvers.runtime.arrays import Array

_AT_THE_NOISE = 1.2
_HOPELESS = 0.15
_UNWINDING_PASSES = 9
_BRIGHT, _EXACT = 0.9, 1e-6
_NO_DISTORTION = 0.1  # pixels
_MOST_MODES, _WEAKEST_MODE = 7, 0.008
_ENTRIES_FOR_MODES, _FRAMES_FOR_MODES = 1 << 21, 100
_MOST_DRIFTING_ROUNDS, _SLOWEST_DRIFT = 30, 0.004


def converge(course: Course, stage: str, pace: Pace, progress: float, fewest: int = 1) -> None:
    """Go on while a round gains this share of what the noise does not explain, or drifts."""
    errors, drift, drifting = [course.score.unexplained], _Drift(course), 0
    while not course.is_stopped:
        course.go(1, stage, pace)
        if course.freedoms.is_natural and course.passes <= _UNWINDING_PASSES:
            course.unwind()
        score, is_drifting = course.score, drift.goes_on() | course.fit.positions.is_stretching
        errors.append(min(score.unexplained, errors[-1]))
        if errors[-1] < _EXACT:
            return
        # Far above the noise, a fit may be crossing a plateau.
        span = min(1 if score.excess < 2 else 2, len(errors) - 1)
        is_gaining = len(errors) <= fewest or errors[-1] < errors[-1 - span] * (1 - progress)
        drifting += not is_gaining
        has_arrived = not is_gaining and (
            not is_drifting or score.attained < _HOPELESS or drifting > _MOST_DRIFTING_ROUNDS
        )
        is_due = pace == BOLD and (has_arrived or course.passes % _UNWINDING_PASSES == 0)
        if is_due and course.passes <= course.unwinds_until and course.unwind():
            errors = [np.inf]
        elif has_arrived:
            return


class _Drift:
    """Broad features hardly show in the misfit. They have arrived once they move at random."""

    def __init__(self, course: Course) -> None:
        self.course = course
        self.where = np.flatnonzero(course.lit)[:: np.count_nonzero(course.lit) // 4000 | 1]
        self.view, self.change = self._smoothed().flat[self.where], np.zeros(len(self.where))

    def _smoothed(self) -> Array:
        return ndimage.uniform_filter(self.course.fit.sample.image, 4)

    def goes_on(self) -> bool:
        image, where = self._smoothed(), self.where
        view, (rows, columns) = image.flat[where], np.unravel_index(where, image.shape)
        slopes = (np.roll(image, 1, axis).flat[where] - view for axis in (0, 1))
        # A factor is free, and a fitted probe can trade a phase ramp and a shift as well.
        ramps = (view * index / len(image) for index in (rows, columns))
        free = np.column_stack([view, *ramps, *slopes] if self.course.fit.probe.refines else [view])
        change = np.nan_to_num(view - self.view)
        change = change - free @ np.linalg.lstsq(np.nan_to_num(free), change)[0]
        alike = np.vdot(change, self.change).real
        alike /= np.linalg.norm(change) * np.linalg.norm(self.change) + 1e-30
        self.view, self.change = view, change
        slowest = min(_SLOWEST_DRIFT * view.std(), 0.4 * self.course.pixel_noise)
        return bool(alike > 0.5 and change.std() > slowest)


def is_worth_more(course: Course) -> bool:
    """Whether the fit has found something, and yet leaves more than noise."""
    score = course.score
    is_open = score.excess > _AT_THE_NOISE and score.unexplained > 100 * _EXACT
    return is_open and score.attained > _HOPELESS and not course.is_stopped


def without_vortices(course: Course) -> Course:
    """A vortex that outlasted the start is either in the sample or a trap. Try without it."""
    for _ in range(3):
        if course.is_stopped or course.score.attained < _HOPELESS:
            break
        if not (other := course.branch()).unwind():
            break
        other.go(1, "unwinding", BOLD)
        other.go(2, "unwinding", STEADY)
        if not _replaces(other, course, 0.01):
            break
        course = other
    return course


def with_enough_modes(course: Course) -> Course:
    """The modes are the same in every frame, so a part of a large scan is enough to find them."""
    fit, fitted = course.fit, course.fitted
    count = max(_ENTRIES_FOR_MODES // fit.frames.size, _FRAMES_FOR_MODES)
    if len(fitted) < 1.5 * count or not is_worth_more(course):
        return _with_more_modes(course)
    part, places = course.branch(), fit.positions.places
    central = census.central(places, fitted, count)
    part.idle = ~np.isin(np.arange(len(places)), central)
    part.unseen = census.held_out(places, central, fit.random)
    part.freedoms = replace(course.freedoms, positions=False)
    part.go(1, "modes", STEADY)
    part = _with_more_modes(part)
    course.is_stopped = part.is_stopped
    if len(part.fit.probe.modes) > len(fit.probe.modes):
        fit.probe, fit.detector = part.fit.probe, part.fit.detector
        course.halt()
        course.go(1, "modes", BOLD)
        course.go(1, "modes", STEADY)
    return course


def _with_more_modes(course: Course) -> Course:
    """Add modes two at a time while they predict better, and drop those that fade."""
    first = course
    while is_worth_more(course) and (count := len(course.fit.probe.modes)) < _MOST_MODES:
        other = course.branch()
        other.fit.probe.resize(count + 2, 0.2 / count)
        converge(other, "modes", BOLD, 0.1, 2)
        other.go(2, "modes", STEADY)
        other.fit.probe.orthogonalise()
        strong = int(np.count_nonzero(other.fit.probe.shares > _WEAKEST_MODE))
        if not _replaces(other, course, 0.07 if strong > count else 1):
            break
        course, has_levelled = other, not _replaces(other, course, 0.15)
        course.fit.probe.resize(strong)
        if has_levelled or course.fit.probe.shares[-1] < 4 * _WEAKEST_MODE or strong < count + 2:
            break
    return course if course is first else _without_spare_mode(course)


def _without_spare_mode(course: Course) -> Course:
    """Two modes can share the work of one for a long time."""
    count = len(course.fit.probe.modes)
    if course.is_stopped or count % 2 == 0:
        return course
    fewer = course.branch()
    fewer.fit.probe.resize(count - 1)
    fewer.go(2, "modes", STEADY)
    course.is_stopped = fewer.is_stopped
    return course if _replaces(course, fewer, 0.03) else fewer


def with_distortion_settled(course: Course) -> Course:
    """The data hardly tell the scan's scale from the probe's defocus, so a free distortion
    wanders. Undo it, unless the unseen frames miss it; then pursue it to its end."""
    if not course.freedoms.positions or course.is_stopped:
        return course
    positions, fitted = course.fit.positions, course.fitted
    matrix, moves = positions.distortion(fitted)
    # Random errors have some distortion of their own, by chance.
    by_chance = 3 * (positions.corrections - moves)[fitted].std() / len(fitted) ** 0.5
    if by_chance > _NO_DISTORTION and course.score.attainable > _BRIGHT:
        _pursue_distortion(course)
        matrix, moves = positions.distortion(fitted)
    if moves.std() < 1.5 * by_chance and len(course.fit.probe.modes) == 1:
        return course
    plain = course.branch()
    plain.stretch(-matrix)
    plain.fit.positions.regime = "held" if by_chance < 0.5 * _NO_DISTORTION else "free"
    if np.abs(moves).max() < _NO_DISTORTION:
        return plain
    plain.go(1, "distortion", STEADY)
    course.is_stopped = plain.is_stopped
    if _replaces(course, plain, 0):
        plain.go(1, "distortion", STEADY)
        course.is_stopped = plain.is_stopped
        course.go(1, "distortion", STEADY)
        plain.is_stopped = course.is_stopped
    if not _replaces(course, plain, 0.02):
        return plain
    _pursue_distortion(course)
    return course


def _pursue_distortion(course: Course) -> None:
    course.fit.positions.regime = "pursued"
    converge(course, "distortion", STEADY, 0.05, 3)
    course.fit.positions.regime, course.fit.positions.is_stretching = "free", False


def drop_needless_corrections(course: Course) -> None:
    """Undo each correction that the unseen frames hardly miss."""
    fit, tested = course.fit, course.tested
    measured, given = fit.frames[tested], fit.positions.given

    def errors() -> float:
        return course.examiner.score(measured, fit.predict(tested), fit.detector).errors.sum()

    for name, holder, attribute, plain in (
        ("background", fit.detector, "background", np.zeros_like(fit.detector.background)),
        ("fluxes", fit, "fluxes", np.ones_like(fit.fluxes)),
        ("positions", fit.positions, "places", given.copy()),
    ):
        if not getattr(course.freedoms, name):
            continue
        present, with_it = getattr(holder, attribute), errors()
        setattr(holder, attribute, plain)
        if errors() < 1.03 * with_it:
            dropped: dict[str, Any] = {name: False}
            course.freedoms = replace(course.freedoms, **dropped)
        else:
            setattr(holder, attribute, present)
    course.halt()


def _replaces(challenger: Course, holder: Course, margin: float) -> bool:
    holder.is_stopped = challenger.is_stopped
    return challenger.score.unexplained < (1 - margin) * holder.score.unexplained
