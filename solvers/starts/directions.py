"""First guesses for the automatic start."""

import numpy as np

from solvers.fitting.measurements import FIRST_VALUE, NOT_POSITIVE, Measurements
from solvers.runtime.arrays import Array, gaussian, number_type
from solvers.runtime.monitor import Monitor
from solvers.starts.lanczos import top_eigenvector

_PLAUSIBLE_AMPLITUDE = 4.0
_ROUGH = 0.25


def spectral(data: Measurements, random: np.random.Generator, monitor: Monitor) -> Array:
    """The top eigenvector under the bounded weight max(1 - 1 / b^2, -2), whitened."""
    weights = np.square(data.single)
    np.maximum(weights, np.float32(1 / 3), out=weights)
    np.reciprocal(weights, out=weights)
    np.subtract(1, weights, out=weights)
    plausible = (data.bins >= FIRST_VALUE) & (data.single < _PLAUSIBLE_AMPLITUDE)
    if data.clipped is not None:
        weights[data.clipped] = 1 - 1 / (1 + data.single[data.clipped] ** 2)
        plausible |= data.clipped
    # Rows that say nothing get the mean weight, so that they favour no direction.
    sample = data.layout.sample(plausible)
    mean = (data.layout.sample(weights) * sample).sum(axis=1) / np.maximum(sample.sum(axis=1), 1)
    weights -= mean[:, None].astype(np.float32)
    weights *= plausible
    return top_eigenvector(data.operator, weights, None, random, _ROUGH, monitor)


def uninformed(data: Measurements, random: np.random.Generator, monitor: Monitor) -> Array:
    fields = gaussian(random, (1, data.operator.rows), data.operator.complex_field)
    return np.repeat(data.operator.least_squares(fields), len(data), axis=0)


def equal_phases(data: Measurements, random: np.random.Generator, monitor: Monitor) -> Array:
    """The fit to fields that are all positive, as from non-negative patterns and signals."""
    usable = (data.bins >= FIRST_VALUE) & (data.single < _PLAUSIBLE_AMPLITUDE)
    fields = np.where(usable, data.single, np.float32(0.75))
    return data.operator.least_squares(
        fields.astype(number_type(data.operator.complex_field, True))
    )


def flat(data: Measurements, random: np.random.Generator, monitor: Monitor) -> Array:
    """A constant signal, as of a sample that barely disturbs the beam, at the measured power."""
    operator = data.operator
    ones = np.ones((1, operator.columns), number_type(operator.complex_signal))
    sizes = np.abs(data.layout.sample(operator.forward(ones)))
    bright = (data.sample_bins >= NOT_POSITIVE) & (sizes >= np.median(sizes))
    ratios = np.where(bright, data.sample_amplitudes / np.maximum(sizes, 1e-300), np.inf)
    order = np.argsort(ratios, axis=1)
    mass = np.cumsum(np.take_along_axis(sizes * bright, order, axis=1), axis=1)
    middle = np.take_along_axis(order, (mass < mass[:, -1:] / 2).sum(axis=1)[:, None], axis=1)
    level = np.take_along_axis(ratios, middle, axis=1)
    return ones * np.where(np.isfinite(level) & (level > 0), level, 1 / max(sizes.mean(), 1e-300))
