"""How many outliers there are, what values they take, and in which frames: learned by EM."""

import numpy as np

from solvers import kernels
from solvers.measurements import FIRST_VALUE, NOT_POSITIVE, Measurements
from solvers.runtime.arrays import Array, Batched

_FIRST_GUESS = 0.25
_FRAME_INERTIA = 8.0


class OutlierModel(Batched):
    """`mass[k]` is the number of outliers in bin k over the number of plausible amplitudes."""

    def __init__(self, data: Measurements) -> None:
        self.counts = data.histogram.copy()
        self.total = np.maximum(self.counts[:, FIRST_VALUE:].sum(axis=1, keepdims=True), 1)
        self.mass = _FIRST_GUESS * self.counts / self.total
        self.mass[:, NOT_POSITIVE] /= _FIRST_GUESS
        self.frame_odds = np.ones((len(data), data.layout.frames))

    @property
    def tables(self) -> tuple[Array, Array, Array]:
        return self.counts, self.total, self.mass

    def learn(self, bins: Array, weights: Array, rate: float = 1.0) -> None:
        """Update from the inlier probabilities of the sample."""
        kernels.mixture.learn(bins, weights, *self.tables, rate)

    def learn_frames(self, inliers: Array, counts: Array) -> None:
        if inliers.shape[1] > 1:
            outliers = np.maximum(counts - inliers, 0)
            odds = outliers.sum(axis=1) / np.maximum(inliers.sum(axis=1), 1)
            expected = inliers * odds[:, None]
            self.frame_odds = (outliers + _FRAME_INERTIA) / (expected + _FRAME_INERTIA)

    def odds(self) -> Array:
        """The outlier density of each bin, over the inlier share."""
        batch = len(self.mass)
        return kernels.mixture.odds(self.mass, np.ones((batch, 1)), np.zeros(batch))[:, 0]

    def odds_by_frame(self, noise: Array | None = None) -> Array:
        """Given the noise's deviation, zeros may be inliers: a field below it often reads as 0."""
        noise = np.zeros(len(self.mass)) if noise is None else noise
        return kernels.mixture.odds(self.mass, self.frame_odds, noise)
