"""Measurements that a support has made repeats of each other, merged to be weighed."""

import numpy as np

from solvers.fitting.measurements import FIRST_VALUE
from solvers.mixing.finish import InlierFit
from solvers.runtime.arrays import Array


def merged_log_ratios(fit: InlierFit) -> Array:
    """Each problem's log likelihood of its distinct measurements, against unrelated amplitudes.

    Rows count as one where their fields are equally large. Such a group is explained if most of
    its plausible amplitudes are inliers, and then its noise is that of their mean.
    """
    ratios = np.zeros(len(fit.data))
    for row, fields in enumerate(fit.predicted):
        order = np.flatnonzero(fit.data.bins[row] >= FIRST_VALUE)
        order = order[np.argsort(np.abs(fields[order]))]
        sizes, weights = np.abs(fields[order]), fit.weights[row, order].astype(float)
        if not len(order):
            continue
        firsts = np.flatnonzero(np.diff(sizes, prepend=-1) > 1e-11 * sizes)
        inliers = np.add.reduceat(weights, firsts)
        explained = inliers > 0.45 * np.diff(firsts, append=len(order))
        if not explained.any():
            continue
        errors = np.add.reduceat(weights * (fit.data.amplitudes[row, order] - sizes), firsts)
        variances = fit.variance[row] / inliers[explained]
        deviations = errors[explained] / inliers[explained] / np.sqrt(variances)
        # Unrelated amplitudes are taken as half-normal, with the power of the fields.
        power = np.mean(sizes**2)
        gains = (
            np.log(power / (4 * variances)) - deviations**2 + sizes[firsts][explained] ** 2 / power
        )
        share = np.clip(explained.mean(), 1e-9, 1 - 1e-9)
        choice = share * np.log(share) + (1 - share) * np.log1p(-share)
        ratios[row] = gains.sum() / 2 + len(firsts) * choice
    return ratios
