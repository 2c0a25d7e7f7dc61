"""A judgement as reports, with advice on what to try where it is unreliable."""

import numpy as np

from solvers.mixing.verdict import Judgement
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.runtime.arrays import Array
from solvers.runtime.report import UNRELIABLE, VERDICTS, Report

_LOST_FRAME = 0.7


def reports(
    judgement: Judgement, operator: Operator, amplitudes: Array, options: Options
) -> list[Report]:
    verdicts = judgement.verdict
    return [
        Report(
            verdict=VERDICTS[verdict],
            converged=bool(judgement.converged[row]),
            outlier_fraction=float(judgement.outlier_fraction[row]),
            noise_level=_bounded(judgement.noise_level[row]),
            expected_error=_bounded(judgement.expected_error[row]),
            bad_frames=_bad_frames(judgement.outliers[row], amplitudes[row], operator),
            advice=_advice(judgement, row, operator, options) if verdict == UNRELIABLE else None,
        )
        for row, verdict in enumerate(verdicts)
    ]


def _bounded(value: float) -> float:
    return float(value) if value < 1e6 else 1e6


def _bad_frames(outliers: Array, amplitudes: Array, operator: Operator) -> list[int]:
    """Frames that are mostly outliers, or that recorded nothing where the others did."""
    if operator.frames == 1:
        return []
    by_frame = amplitudes.reshape(operator.frames, -1)
    measured = np.count_nonzero(by_frame == by_frame, axis=1)
    wrong = np.count_nonzero(outliers.reshape(operator.frames, -1), axis=1)
    empty = (wrong > 0) & ~(by_frame > 0).any(axis=1)
    return np.flatnonzero((wrong > _LOST_FRAME * measured) | empty).tolist()


def _advice(judgement: Judgement, row: int, operator: Operator, options: Options) -> str:
    if judgement.mistaken_power:
        root, other = (
            ("square roots", "intensities")
            if judgement.mistaken_power < 1
            else ("squares", "amplitudes")
        )
        return f"The {root} of the measurements fit clearly better. Send them as {other} instead."
    usable, unknowns = int(judgement.plausible_count[row]), operator.unknowns
    if usable <= unknowns + 1:
        return (
            f"Only {usable} amplitudes are positive and not stuck at one value, for {unknowns} "
            "real unknowns. Check the detector and the mask, or add measurements."
        )
    if judgement.overruled[row]:
        return (
            "The measurements call for a signal that support or nonnegative forbids. "
            "Widen the support, or leave out the one that is in doubt."
        )
    if not judgement.unrivalled[row]:
        return (
            "Two different signals each explain about half of the measurements. "
            "Check whether the sample changed during the acquisition, and send each part alone."
        )
    if not judgement.reproduced[row]:
        return (
            "Different starts end on different signals that fit about equally well, because each "
            "measurement sees only a few unknowns. Add measurements that link distant parts of "
            "the signal, or give an initial_estimate."
        )
    if judgement.explained[row] and judgement.overdetermined[row]:
        if not judgement.pinned[row]:
            return (
                "The inliers leave some unknowns undetermined, or fit other signals too. "
                "Add measurements that link all parts of the signal."
            )
        return (
            "The model fits, but the noise leaves a large error in the signal: the operator is "
            "ill-conditioned or the noise is high. Add measurements or lengthen the exposure."
        )
    remedies = [f"add measurements (now {usable / unknowns:.1f} usable ones per real unknown)"]
    if not (options.refine and options.method == "robust-am" and options.initializer == "auto"):
        remedies.insert(0, "use the default method, initializer and refine")
    if not judgement.converged[row]:
        remedies.append("raise max_iterations or time_limit")
    remedies += [
        "check that the operator and the order of the measurements match the instrument",
        "check that intensities were not sent as amplitudes",
        "give bad_pixels or an initial_estimate",
    ]
    return f"No signal was found that explains the measurements. Try: {'; '.join(remedies)}."
