"""How well a fit predicts frames that it never saw.

Most of a frame is the illumination, which a wrong image gets right too. So a prediction counts
only for what it adds to the mean frame.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solvers.imaging.detector import Detector
from solvers.imaging.statistics import column_means, filled, local_median, quantiles
from solvers.runtime.arrays import Array

_REACH = 4.0


@dataclass(frozen=True)
class Score:
    """Sums of squares for each frame: of the fit's errors, the mean frame's, and the noise."""

    errors: Array
    variations: Array
    noises: Array

    @property
    def unexplained(self) -> float:
        return float((self.errors.sum() + 1e-300) / (self.variations.sum() + 1e-300))

    @property
    def explained(self) -> float:
        return 1 - self.unexplained

    @property
    def attainable(self) -> float:
        """What a perfect fit would explain."""
        return float(np.clip(1 - self.noises.sum() / (self.variations.sum() + 1e-300), 1e-9, 1))

    @property
    def attained(self) -> float:
        return self.explained / max(self.attainable, self.explained)

    @property
    def excess(self) -> float:
        """The errors over what the noise accounts for."""
        return float(self.errors.sum() / (self.noises.sum() + 1e-300))

    @property
    def doubt(self) -> float:
        """The standard error of `explained`."""
        shares = self.errors - self.unexplained * self.variations
        return float(np.linalg.norm(shares) / (self.variations.sum() + 1e-300))

    def of(self, rows: Array) -> Self:
        return type(self)(self.errors[rows], self.variations[rows], self.noises[rows])


class Examiner:
    def __init__(self, detector: Detector, stack: Array) -> None:
        """`stack` is a sample of the frames, which gives the size of their usual variation."""
        self.detector = detector
        self.mean = detector.typical.ravel().astype(np.float32)
        spread = quantiles(np.abs(detector.residuals(stack, self.mean)), 0.68)[0]
        spread = filled(spread.reshape(detector.shape), detector.usable)
        spread = np.maximum(local_median(spread), detector.noise.deviation)
        self.limit = np.square(_REACH * spread, dtype=np.float32).ravel()
        kept = np.square(detector.residuals(stack, self.mean)) < 4 * self.limit
        mean = column_means(np.where(kept, stack, np.nan))
        self.mean = np.where(mean == mean, np.maximum(mean, 0), self.mean)
        self.count = len(stack)

    def score(self, measured: Array, predicted: Array, detector: Detector) -> Score:
        """Neither prediction is charged for an outlier, which is far from both."""
        offset, self_detector = np.float32(self.detector.noise.offset), self.detector
        errors = np.square(self_detector.residuals(measured, predicted))
        # The fit may scale each frame, so the mean frame may too.
        gains = predicted.sum(axis=1, keepdims=True) / (self.mean.sum() + np.float32(1e-30))
        rivals = (np.square(self_detector.residuals(measured, g * self.mean)) for g in (gains, 1))
        scaled, plain = rivals
        counted = (np.minimum(errors, scaled) < self.limit) & detector.usable.ravel()
        is_far = np.square(detector.residuals(measured, predicted) * detector.strictness) > 2
        counted &= ~(is_far & (4 * scaled > errors))
        errors, scaled, plain = (
            np.where(counted, np.minimum(squares, 2 * self.limit), 0).sum(axis=1, dtype=float)
            for squares in (errors, scaled, plain)
        )
        noises = detector.noise.variance_of_roots(predicted)
        noises *= (predicted + np.float32(detector.noise.offset)) / (predicted + offset)
        # The mean frame has some noise of its own, which is no merit of the fit.
        variations = np.minimum(scaled, plain) / (1 + 1 / self.count)
        return Score(errors, variations, (noises * counted).sum(axis=1, dtype=float))
