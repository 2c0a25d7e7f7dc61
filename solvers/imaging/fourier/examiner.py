"""The test on unseen frames, where frames differ a thousandfold in brightness."""

import numpy as np

from solvers.imaging.detector import Detector
from solvers.imaging.prediction import Examiner, Score
from solvers.imaging.statistics import column_means
from solvers.runtime.arrays import Array

_REACH = 4.0


class FrameExaminer(Examiner):
    """Each frame counts alike, and its rival is the mean of its kind, bright-field or dark."""

    def __init__(self, detector: Detector, kinds: list[Array]) -> None:
        self.detector = detector
        self.means = [*(_mean_shape(s) for s in kinds if len(s)), np.ones(1, np.float32)]

    def score(self, measured: Array, predicted: Array, detector: Detector) -> Score:
        known = np.isfinite(measured) & detector.usable.ravel()
        measured = np.where(known, measured, np.nan)
        levels = np.array([level_of(frame) for frame in measured], np.float32)[:, None]
        errors = np.square(self.detector.residuals(measured, predicted))
        rivals = np.square([self.detector.residuals(measured, levels * m) for m in self.means])
        usual = np.array([[_usual_square(frame) for frame in rival] for rival in rivals])
        rival = rivals[usual.argmin(axis=0), np.arange(len(measured))]
        limits = _REACH**2 * np.maximum(usual.min(axis=0), detector.noise.deviation**2)[:, None]
        counted = np.minimum(errors, rival) < limits
        errors, variations = (
            np.where(counted, np.minimum(squares, 2 * limits), 0).sum(axis=1, dtype=float)
            for squares in (errors, rival)
        )
        noises = detector.noise.variance_of_roots(predicted)
        noises *= (predicted + detector.noise.offset) / (predicted + self.detector.noise.offset)
        noises = (noises * counted).sum(axis=1, dtype=float)
        sizes = variations + 2 * noises + 1e-30
        return Score(errors / sizes, variations / sizes, noises / sizes)


def level_of(frame: Array) -> float:
    """A flat frame's mean, with its brightest values cut down."""
    values = frame[::7][np.isfinite(frame[::7])]
    if not len(values):
        return 0.0
    values.partition(rank := int(0.95 * len(values)))
    values[rank:] = values[rank]
    return float(values.mean())


def _usual_square(squares: Array) -> float:
    return 1.1 * level_of(squares)


def _mean_shape(stack: Array) -> Array:
    levels = np.array([level_of(frame) for frame in stack], np.float32)[:, None]
    shapes = np.minimum(stack / (np.abs(levels) + np.float32(1e-30)), 30)
    return np.nan_to_num(np.maximum(column_means(shapes), 0), nan=1)
