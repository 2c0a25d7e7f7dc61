"""How many outliers there are, what values they take, and in which frames: learned by EM."""

import numpy as np

from solvers.arrays import Array, Batched
from solvers.measurements import BIN_WIDTHS, FIRST_VALUE, NOT_POSITIVE, Measurements

_FIRST_GUESS = 0.25
_PSEUDO_OUTLIERS = 2.0  # spread like the data, so that no bin is ever certain to be clean
_FRAME_INERTIA = 8.0
_NEVER = 1e30


class OutlierModel(Batched):
    """`mass[k]` is the number of outliers in bin k over the number of plausible amplitudes."""

    def __init__(self, data: Measurements) -> None:
        self.counts = data.histogram.copy()
        self.total = np.maximum(self.counts[:, FIRST_VALUE:].sum(axis=1, keepdims=True), 1)
        self.mass = _FIRST_GUESS * self.counts / self.total
        self.mass[:, NOT_POSITIVE] /= _FIRST_GUESS
        self.frame_odds = np.ones((len(data), data.layout.frames))

    @property
    def fraction(self) -> Array:
        """The share of outliers among the plausible amplitudes."""
        return np.clip(self.mass[:, FIRST_VALUE:].sum(axis=1), 1e-9, 0.99)

    def learn(self, sample_inliers: Array, rate: float = 1.0) -> None:
        """Update from the summed inlier probabilities in each bin of the sample."""
        prior = _PSEUDO_OUTLIERS * (self.counts + 0.01) / self.total
        outliers = np.maximum(self.counts - sample_inliers, 0)
        self.mass += rate * ((outliers + prior) / (self.total + 2 * _PSEUDO_OUTLIERS) - self.mass)

    def learn_frames(self, inliers: Array, counts: Array) -> None:
        if inliers.shape[1] > 1:
            outliers = np.maximum(counts - inliers, 0)
            odds = outliers.sum(axis=1) / np.maximum(inliers.sum(axis=1), 1)
            expected = inliers * odds[:, None]
            self.frame_odds = (outliers + _FRAME_INERTIA) / (expected + _FRAME_INERTIA)

    def odds(self, noise: Array | None = None) -> Array:
        """The outlier density of each bin, over the inlier share.

        Given the noise's deviation, zeros may be inliers: a field below it often reads as zero.
        """
        odds = self.mass / BIN_WIDTHS / (1 - self.fraction)[:, None] + 1e-20
        odds[:, :NOT_POSITIVE] = _NEVER
        odds[:, NOT_POSITIVE] = _NEVER if noise is None else odds[:, NOT_POSITIVE] / (1.25 * noise)
        return odds.astype(np.float32)

    def odds_by_frame(self, noise: Array | None = None) -> Array:
        return (self.odds(noise)[:, None, :] * self.frame_odds[:, :, None]).astype(np.float32)
