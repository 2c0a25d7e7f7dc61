"""From the outcome of a reconstruction to a picture with its verdict."""

from collections.abc import Callable

import numpy as np

from solvers.imaging.course import Course
from solvers.imaging.frames import kept_fits
from solvers.imaging.instrument import Picture
from solvers.imaging.reconstruction import Outcome
from solvers.runtime.arrays import Array
from solvers.runtime.report import RESIDUAL_EDGES, Report

_LEAST_ATTAINED, _LEAST_ATTAINABLE = 0.5, 0.12
_LARGEST_ERROR = 0.22  # of the contrast
_FEWEST_PHOTONS = 150  # in a frame
_OUTLYING = 1.25  # reaches, where an entry has kept 30% of its weight
_SAMPLED_RESIDUALS = 1 << 14
_MOSTLY_OUTLIERS = (
    "The fit rejects most of the measurements. If that many are wrong, mark those that are known "
    "with bad_pixels; if not, check the dark frame and the geometry."
)


def is_trustworthy(outcome: Outcome) -> bool:
    score, repeatability = outcome.score, outcome.repeatability
    predicts = score.attained > _LEAST_ATTAINED and score.explained > 3 * score.doubt
    return predicts and (not repeatability or repeatability.error_in_contrast < _LARGEST_ERROR)


def lacks_dose(outcome: Outcome) -> bool:
    """Whether noise, and not the model, is what stands in the way."""
    score, detector = outcome.score, outcome.course.fit.detector
    if detector.typical.sum() < _FEWEST_PHOTONS * detector.noise.gain:
        return True
    return score.attainable < _LEAST_ATTAINABLE or (score.attainable < 0.5 and score.excess < 1.3)


def picture(
    outcome: Outcome, estimate: Array, cause: Callable[[], str], doubt: str | None = None
) -> Picture:
    """`cause` words the advice of an unreliable result. A `doubt` is advice that makes it one."""
    course, score, repeatability = outcome.course, outcome.score, outcome.repeatability
    fit = course.fit
    advice = doubt or (None if is_trustworthy(outcome) and np.isfinite(estimate).all() else cause())
    _review_defects(course)
    outliers, left_out, residuals, amplitudes, fitted_frames = _sorted_out(course)
    fraction = int(np.count_nonzero(outliers)) / max(outliers.size - left_out, 1)
    advice = advice or (_MOSTLY_OUTLIERS if fraction > 0.5 else None)
    inliers = np.abs(residuals[0][residuals[1] == 0])
    typical = float(np.sqrt(np.mean(amplitudes**2))) + 1e-30 if len(amplitudes) else 1.0
    # What the halves share, as a wrong probe, shows only in what the fit fails to predict.
    unforeseen = 0.25 * max(score.attainable - score.explained, 0) ** 0.5
    error = (
        np.hypot(
            repeatability.error, unforeseen * repeatability.error / repeatability.error_in_contrast
        )
        if repeatability
        else max(score.unexplained, 0) ** 0.5
    )
    report = Report(
        verdict="unreliable" if advice else "noisy",
        converged=outcome.converged,
        outlier_fraction=fraction,
        noise_level=_bounded(np.sqrt(np.mean(inliers**2)) / typical if len(inliers) else np.inf),
        expected_error=_bounded(error),
        bad_frames=np.flatnonzero(course.lost).tolist(),
        advice=advice,
    )
    edges = np.clip(np.log10(np.abs(residuals[0]) / typical + 1e-30), *RESIDUAL_EDGES[[0, -1]])
    arrays = {
        "background": fit.detector.background.astype(float) * fit.frames.unit,
        "frame_scales": fit.fluxes * ~course.lost,
        "detector_defects": fit.detector.defects,
        "fitted_frames": fitted_frames,
    }
    if repeatability:
        arrays["resolution_curve"] = repeatability.agreement.curve
    return Picture(
        np.nan_to_num(estimate, nan=0, posinf=0, neginf=0),
        report,
        outliers.reshape(-1, *fit.frames.shape),
        np.histogram(edges, RESIDUAL_EDGES)[0],
        left_out,
        explained=max(-_bounded(-score.explained), -1e6),
        resolution=repeatability.agreement.resolution if repeatability else None,
        arrays=arrays,
    )


def _review_defects(course: Course) -> None:
    """More frames than a survey takes show dead pixels where there is little light."""
    fit, fitted = course.fit, course.fitted
    chosen = fitted[:: len(fitted) * fit.frames.size // (1 << 21) + 1]
    if course.freedoms.detector and len(chosen):
        fit.detector.learn_defects(fit.frames[chosen], fit.predict(chosen))


def _sorted_out(course: Course) -> tuple[Array, int, Array, Array, Array]:
    """The outliers, how many entries were left out, a sample of residuals and amplitudes, and
    the predicted frames."""
    fit, detector, frames = course.fit, course.fit.detector, course.fit.frames
    outliers, left_out, samples = np.empty((frames.count, frames.size), bool), 0, []
    stride = outliers.size // _SAMPLED_RESIDUALS | 1
    kept = kept_fits(frames.count, frames.size)
    fits = np.empty((len(kept), frames.size), np.float32 if 1e-25 < frames.unit < 1e25 else float)
    for chosen in frames.pieces():
        measured, predicted = frames[chosen], fit.predict(chosen)
        fits[np.isin(kept, chosen)] = predicted[np.isin(chosen, kept)]
        known = np.isfinite(measured)
        sizes = np.abs(detector.residuals(measured, predicted)) * detector.strictness
        wrong = sizes > _OUTLYING * fit.leeways[chosen, None]
        wrong |= detector.defects.ravel() | course.lost[chosen, None]
        outliers[chosen] = wrong = wrong & known
        left_out += known.size - int(np.count_nonzero(known))
        some = np.arange(chosen[0] % stride, known.size, stride)
        some = some[known.flat[some]]
        seen, due = (np.sqrt(np.maximum(v.flat[some], 0)) for v in (measured, predicted))
        samples.append([seen - due, wrong.flat[some], seen])
    sample = np.concatenate(samples, axis=1).astype(float)
    fits *= frames.unit
    inlying = sample[2][sample[1] == 0]
    return outliers, left_out, sample[:2], inlying, fits.reshape(-1, *frames.shape)


def _bounded(value: float) -> float:
    return float(value) if value < 1e6 else 1e6
