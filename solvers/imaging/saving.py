"""A fit's state as arrays, to go on from after an interruption or with more frames."""

import numpy as np

from solvers.imaging.course import Course
from solvers.runtime.arrays import Array


def state_of(course: Course) -> dict[str, Array]:
    """In the caller's units, since those of the frames can change as more arrive."""
    fit = course.fit
    return {
        "sample": fit.sample.image,
        "modes": fit.probe.modes.astype(complex) * fit.frames.unit**0.5,
        "given": fit.positions.given,
        "places": fit.positions.places,
        "fluxes": fit.fluxes,
        "passes": np.array([course.passes]),
    }


def restore(course: Course, state: dict[str, Array]) -> bool:
    """Say whether the state belongs to these frames, or to the first of them."""
    fit = course.fit
    if not state.keys() >= state_of(course).keys():
        return False
    count, given = len(state["given"]), fit.positions.given
    if count > len(given) or state["modes"].shape[1:] != fit.probe.modes.shape[1:]:
        return False
    moves = given[:count] - state["given"]
    if np.ptp(moves, axis=0).max() > 0.01:
        return False
    shift = np.rint(moves[0]).astype(int)
    first, last = (
        np.maximum(shift, 0),
        np.minimum(shift + state["sample"].shape, fit.sample.image.shape),
    )
    source = state["sample"][tuple(map(slice, first - shift, last - shift))]
    fit.sample.image[tuple(map(slice, first, last))] = source
    fit.probe.modes = state["modes"] / fit.frames.unit**0.5
    corrections = np.clip(
        state["places"] - state["given"], -fit.positions.reach, fit.positions.reach
    )
    fit.positions.places[:count] = given[:count] + corrections
    fit.fluxes[:count], course.passes = state["fluxes"], int(state["passes"][0])
    course.halt()
    course.survey(learns=False)
    return True
