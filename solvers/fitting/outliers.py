"""How many outliers there are, what values they take, and in which frames: learned by EM."""

import numpy as np

from solvers.fitting.measurements import BIN_WIDTHS, FIRST_VALUE, NOT_POSITIVE, Measurements, tally
from solvers.runtime.arrays import Array, Batched

_FIRST_GUESS = 0.25
_FRAME_INERTIA = 8.0
_PSEUDO_OUTLIERS = 2.0  # spread like the data, so that no bin is ever certain to be clean
NEVER = 1e30


class OutlierModel(Batched):
    """`mass[k]` is the number of outliers in bin k over the number of plausible amplitudes."""

    def __init__(self, data: Measurements) -> None:
        self.counts = data.histogram.copy()
        self.total = np.maximum(self.counts[:, FIRST_VALUE:].sum(axis=1, keepdims=True), 1)
        self.mass = _FIRST_GUESS * self.counts / self.total
        self.mass[:, NOT_POSITIVE] /= _FIRST_GUESS
        self.prior = _PSEUDO_OUTLIERS * (self.counts + 0.01) / self.total
        self.frame_odds = np.ones((len(data), data.layout.frames))

    @property
    def inlier_share(self) -> Array:
        """Among the plausible amplitudes."""
        return 1 - self.mass[:, FIRST_VALUE:].sum(axis=1).clip(1e-9, 0.99)

    def learn(self, bins: Array, weights: Array, rate: float = 1.0) -> None:
        """Move `mass` towards what the inlier probabilities of the sample leave over."""
        inliers = np.zeros(self.mass.shape)
        tally(bins, weights, inliers)
        outliers = np.maximum(self.counts - inliers, 0) + self.prior
        self.mass += rate * (outliers / (self.total + 2 * _PSEUDO_OUTLIERS) - self.mass)

    def learn_frames(self, inliers: Array, counts: Array) -> None:
        if inliers.shape[1] > 1:
            outliers = np.maximum(counts - inliers, 0)
            odds = outliers.sum(axis=1) / np.maximum(inliers.sum(axis=1), 1)
            expected = inliers * odds[:, None]
            self.frame_odds = (outliers + _FRAME_INERTIA) / (expected + _FRAME_INERTIA)

    def odds(self, noise: Array | None = None) -> Array:
        """The outlier density of each bin, over the inlier share.

        Given the noise's deviation, zeros may be inliers: a field below it often reads as 0.
        """
        odds = self.mass / BIN_WIDTHS / self.inlier_share[:, None] + 1e-20
        odds[:, :NOT_POSITIVE] = NEVER
        odds[:, NOT_POSITIVE] = NEVER if noise is None else odds[:, NOT_POSITIVE] / (1.25 * noise)
        return odds

    def odds_by_frame(self, noise: Array | None = None) -> Array:
        return (self.odds(noise)[:, None] * self.frame_odds[:, :, None]).astype(np.float32)
