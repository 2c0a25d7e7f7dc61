"""Why a focus series or a pupil failed, and what was found about it, in words."""

import numpy as np

from solvers.imaging.focus.aperture import Aperture
from solvers.imaging.focus.planes import DISTANCE, DRIFT, planes_of
from solvers.imaging.reconstruction import Outcome
from solvers.imaging.verdict import lacks_dose
from solvers.runtime.arrays import Array

_CUT_SHORT = "The solve was cut short before it found an image. Raise max_iterations or time_limit."
_LEAST_TURN = 0.3  # radians, at the highest frequency
_LEAST_ATTAINED_BY_PUPIL, _LARGEST_PUPIL_ERROR = 0.85, 0.2
_MOST_STEEP = 0.015
_AT_THE_NOISE, _LEAST_ATTAINED_AT_THE_NOISE, _LEAST_EXPLAINED = 1.15, 0.7, 0.1


def of_series(outcome: Outcome) -> str:
    score, count = outcome.score, len(outcome.course.fitted)
    if not outcome.converged:
        return _CUT_SHORT
    if count > 1 and _turn(outcome) < _LEAST_TURN:
        return (
            "The planes are too close together for the phase to show. Spread them further, and "
            "check the units of the distances, the wavelength and the pixel size."
        )
    if lacks_dose(outcome):
        return (
            f"The dose is too low: {1 - score.attainable:.0%} of what differs between the frames "
            "is noise. Lengthen the exposure, bin the frames, or spread the planes further."
        )
    if count < 3:
        return (
            f"{'One plane does' if count == 1 else 'Two planes do'} not settle this sample. "
            "Add planes, or check the distance, the wavelength and the pixel size."
        )
    if score.attained > 0.7:
        return (
            "Two fits to halves of the data disagree, although withheld pixels are predicted. "
            "Add planes further away, which show broad features of the phase, or more light."
        )
    return (
        f"{_shortfall(outcome)} Check that the distances are in the order of the frames, their "
        "units, the wavelength and the pixel size on the sample. Send a flat field if the "
        "illumination has a pattern."
    )


def doubt_of_pupil(outcome: Outcome, aperture: Aperture, places: Array, terms: Array) -> str | None:
    """Any pupil predicts much of what defocus does, so it has to do better than an image."""
    score, repeatability = outcome.score, outcome.repeatability
    if _turn(outcome) < _LEAST_TURN:
        return (
            "The planes are too close together: one plane cannot tell a pupil from its twin. "
            "Take frames on both sides of the focus, and check the units of the defocus."
        )
    is_at_the_noise = score.excess < _AT_THE_NOISE
    least = _LEAST_ATTAINED_AT_THE_NOISE if is_at_the_noise else _LEAST_ATTAINED_BY_PUPIL
    predicts = score.attained > least and score.explained > _LEAST_EXPLAINED
    repeats = repeatability is not None and repeatability.error < _LARGEST_PUPIL_ERROR
    if predicts and aperture.steep_share(terms) > _MOST_STEEP:
        return (
            "The aberration is too strong for frames of this size: the pupil's phase turns by "
            "nearly half a wave from pixel to pixel, so its Zernike terms are ambiguous. Crop less."
        )
    if predicts and repeats:
        return None
    if not outcome.converged:
        return _CUT_SHORT
    if lacks_dose(outcome) or is_at_the_noise:
        return (
            "The bead is too faint for the noise. Lengthen the exposure, take more planes, or "
            "crop the frames around the bead."
        )
    if predicts:
        return (
            "Two fits to halves of the data disagree, although withheld pixels are predicted. "
            "Take more planes, on both sides of the focus."
        )
    if aperture.spread(places[:, DISTANCE]).max() > 0.6 * min(aperture.shape):
        return (
            f"{_shortfall(outcome)} The light of the outer planes is wider than the frames: "
            "leave them out or crop less, and check the units of the defocus."
        )
    return (
        f"{_shortfall(outcome)} Check the numerical aperture, the refractive index, the pixel size "
        "on the sample and the defocus, and that the frames show one small bead."
    )


def on_places(stated: Array, places: Array, fitted: Array) -> list[str]:
    notes, span = [], stated[fitted] - stated[fitted].mean()
    if span.any():
        factor = float(span @ places[fitted, DISTANCE] / (span @ span))
        if abs(factor - 1) > 0.05:
            notes.append(
                f"The planes were found {factor:.3g} times as far apart as stated, and that was "
                "used. A wrong wavelength, pixel size or refractive index would look the same."
            )
    if (drift := np.ptp(places[fitted, DRIFT], axis=0).max()) > 1:
        notes.append(f"The frames drift by up to {drift:.1f} pixels, which was allowed for.")
    return notes


def on_pupil(
    aperture: Aperture, pupil: Array, stated: Array, places: Array, fitted: Array
) -> list[str]:
    notes, powers = on_places(stated, places, fitted), np.abs(pupil) ** 2
    radii = np.hypot(aperture.rows, aperture.columns)
    if powers[(radii > 0.88) & aperture.inside].mean() < 0.05 * powers[aperture.inside].mean():
        notes.append(
            "The rim of the pupil is dark, so the Zernike terms there are guessed. The numerical "
            "aperture may be lower than stated, or the bead too large."
        )
    return notes


def _turn(outcome: Outcome) -> float:
    """The largest difference in phase that the planes bring about."""
    planes = planes_of(outcome.course)
    span = np.ptp(planes.places[outcome.course.fitted, DISTANCE])
    return float(span * np.abs(planes.wavenumbers.real).max())


def _shortfall(outcome: Outcome) -> str:
    score = outcome.score
    return (
        f"The fit predicts {max(score.explained, 0):.0%} of what differs between the frames in "
        f"withheld pixels, where the noise allows {score.attainable:.0%}."
    )
