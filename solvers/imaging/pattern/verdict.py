"""Whether to trust an image. A small residual says nothing: a loose support fits any pattern."""

import numpy as np

from solvers.imaging.pattern.finish import Finish
from solvers.imaging.pattern.refinement import Refined
from solvers.imaging.pattern.search import Consensus
from solvers.runtime.arrays import norm
from solvers.runtime.report import EXACT, NOISY, UNRELIABLE, VERDICTS, Report

_FEWEST_AGREEING = 3
_LEAST_EXPLAINED = 0.7
_LARGEST_ERROR, _EXACT_ERROR = 0.25, 2e-5
# In dim light a support that closes in can cut off part of the object, and both halves share it.
_LARGEST_ERROR_IF_CLOSED_IN = 0.1
_NO_NOISE = 1e-5
_LARGEST_SUPPORT = 0.45
_REMEDIES = (
    "Give a support, or nonnegative if it holds; use a smaller beamstop or a longer exposure."
)


def judged(consensus: Consensus, refined: Refined) -> Report:
    fit, (first, second) = refined.fit, refined.halves
    scatter = float(norm((first - second).ravel()) / (norm((first + second).ravel()) + 1e-30))
    # What the fit cannot explain is an error of the model, which both halves share.
    error = max(scatter, 0.5 * fit.noise_level)
    if fit.noise_level < _NO_NOISE:  # a second image that fits every digit would be a miracle
        error = 10 * fit.noise_level
    advice = _advice(consensus, refined, error)
    verdict = UNRELIABLE if advice else EXACT if error < _EXACT_ERROR else NOISY
    error = error if len(consensus.images) > 1 else 1.0
    return Report(VERDICTS[verdict], True, 0.0, fit.noise_level, error, [], advice)


def cut_short(fit: Finish) -> Report:
    advice = "The solve ended before its image was checked. Raise time_limit or max_iterations."
    return Report(VERDICTS[UNRELIABLE], False, 0.0, fit.noise_level, 1.0, [], advice)


def _advice(consensus: Consensus, refined: Refined, error: float) -> str | None:
    if np.mean(refined.fit.constraints.support) > _LARGEST_SUPPORT:
        return (
            "The object fills about half of the field or more, so the pattern does not determine "
            "it. Sample each speckle with at least two pixels along each axis."
        )
    if len(consensus.images) < _FEWEST_AGREEING:
        return (
            f"Of {consensus.starts} starts, fewer than {_FEWEST_AGREEING} end on the image that "
            f"fits best. {_REMEDIES}"
        )
    if refined.explained < _LEAST_EXPLAINED:
        return f"The image does not predict the speckles that were kept out of the fit. {_REMEDIES}"
    if not error < (_LARGEST_ERROR if refined.fit.is_wary else _LARGEST_ERROR_IF_CLOSED_IN):
        return f"The starts agree only roughly, or the noise leaves a large error. {_REMEDIES}"
    return None
