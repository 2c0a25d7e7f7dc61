"""Why a scan failed, and what was found about it, in words."""

import numpy as np

from solvers.imaging.course import Course
from solvers.imaging.reconstruction import Outcome
from solvers.imaging.scan.geometry import Change
from solvers.imaging.verdict import lacks_dose

_LEAST_OVERLAP, _MOST_DISTORTION, _CLOSE_FIT, _FULL_FIT = 0.3, 0.1, 0.85, 0.97
_TIGHT_FIT, _LARGEST_LOOSE_ERROR = 0.9, 0.16


def disagreement(changes: list[Change], better: float, stated: float) -> str:
    return (
        f"The geometry disagrees with the frames: {_steps(changes)}. A brief fit then predicts "
        f"{better:.0%} of unseen frames, against {max(stated, 0):.0%} as requested."
    )


def contradiction(changes: list[Change]) -> str:
    return f"The geometry disagrees with the frames: {_steps(changes)}."


def adoption(changes: list[Change]) -> str:
    note = f"The frames show another geometry, which was used. To request it, {_steps(changes)}."
    if any(change.aspect == "orientation" for change in changes):
        note += " If the frames were flipped or turned, and not the positions, so is the image."
    return note


def mix_up(power: float) -> str:
    root, other = ("square roots", "intensities") if power < 1 else ("squares", "amplitudes")
    return f"The {root} of the measurements fit clearly better. Send them as {other} instead."


def distortion(outcome: Outcome) -> str | None:
    """A defocused probe can hide most of a gross distortion, which then stays in the image."""
    course = outcome.course
    size = np.abs(course.fit.positions.distortion(course.fitted)[0]).max()
    most = _MOST_DISTORTION if outcome.score.attained > _CLOSE_FIT else _MOST_DISTORTION / 2
    # In dim light a wrong fit is near the noise too.
    is_proven = outcome.score.excess < 1.3 and outcome.score.attained > _FULL_FIT
    if size < most or is_proven:
        return None
    return (
        f"The geometry disagrees with the frames: the positions had to be distorted by {size:.0%}, "
        "and may need more. Check their units and axes, the distance and the pixel size."
    )


def loose_fit(outcome: Outcome) -> str | None:
    """What a fit fails to predict, its halves get wrong alike. So they must agree more closely."""
    halves = outcome.repeatability
    if not halves or outcome.score.attained > _TIGHT_FIT:
        return None
    return cause(outcome) if halves.error_in_contrast > _LARGEST_LOOSE_ERROR else None


def cause(outcome: Outcome) -> str:
    course, score = outcome.course, outcome.score
    if not outcome.converged:
        return (
            "The solve was cut short before it found an image. Raise max_iterations or time_limit."
        )
    if (overlap := _overlap(course)) < _LEAST_OVERLAP:
        return (
            f"The frames have too little overlap: others share {overlap:.0%} of what each one "
            "lights. Take smaller steps or widen the beam, and check the units of the positions."
        )
    if lacks_dose(outcome):
        return (
            "The dose is too low: most of what differs between the frames is noise. "
            "Lengthen the exposure, or check that the beam was on the sample."
        )
    if score.attained > 0.7:
        return (
            "Two fits to halves of the scan disagree, although unseen frames are predicted. The "
            "overlap or the dose is too low for this sample: take smaller steps, or more light."
        )
    return (
        f"The fit predicts {max(score.explained, 0):.0%} of what differs between unseen frames, "
        f"where the noise allows {score.attainable:.0%}. The geometry is the likely cause: check "
        "that positions and frames are in the same order, the units of the positions, and the "
        "wavelength, distances and pixel size."
    )


def _overlap(course: Course) -> float:
    """The share of a typical frame's light that falls where other frames give at least as much."""
    fit, fitted = course.fit, course.fitted
    light, total = fit.probe.light, fit.coverage(fitted)
    corners = np.rint(fit.positions.places[fitted[:: len(fitted) // 50 + 1]]).astype(int)
    windows = (total[r : r + light.shape[0], c : c + light.shape[1]] for r, c in corners)
    return float(np.median([np.minimum(w - light, light).sum() / light.sum() for w in windows]))


def _steps(changes: list[Change]) -> str:
    return ", and ".join(change.words for change in changes)
