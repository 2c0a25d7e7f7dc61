"""Noticing a support that is too tight, or a signal that is not non-negative after all."""

import numpy as np

from solvers.fitting.prior import Prior
from solvers.mixing.verdict import Judgement
from solvers.operators.base import Operator
from solvers.runtime.arrays import TINY, Array, inner, norm, phase, seeded

_SHUFFLES = 4
_CLEAR_EXCESS = 1.3


def overruled_share(
    judgement: Judgement, whole: Operator, amplitudes: Array, prior: Prior
) -> Array:
    """The size of what the data would put where the prior holds a zero, over the estimate's.

    What a prior cuts off passes for noise, which averages out, whereas the error does not. But the
    residuals then point at the missing part more than they do with their signs shuffled.
    """
    signals = prior.placed(judgement.estimate)
    held = signals == 0
    fields = whole.forward(signals)
    inliers = np.isfinite(amplitudes) & ~judgement.outliers
    pulls = phase(fields) * np.where(inliers, amplitudes - np.abs(fields), 0)
    gradient = whole.adjoint(pulls) * held
    signs = seeded(0).choice([-1.0, 1.0], (_SHUFFLES, whole.rows))
    chance = sum(norm(whole.adjoint(pulls * row) * held) ** 2 for row in signs) / _SHUFFLES
    # A fit leaves its residuals less room, and a few entries can stand out by luck.
    spent = np.count_nonzero(~held, axis=1) * (1 + whole.complex_signal)
    chance /= np.maximum(1 - spent / np.maximum(inliers.sum(axis=1), 1), 0.1)
    luck = 6 / np.sqrt(np.maximum(held.sum(axis=1), 1))
    energy = inner(gradient, gradient)
    change = (whole.forward(gradient) * phase(fields).conj()).real * inliers
    length = energy / np.maximum(inner(change, change), TINY)
    missing = length * np.sqrt(np.maximum(energy - chance, 0))
    is_clear = energy > (_CLEAR_EXCESS + luck) * chance
    # One step finds only a part of it, so all of the noise is put down to it.
    return np.where(
        is_clear, np.maximum(missing / (norm(signals) + TINY), judgement.noise_level), 0
    )
