"""The initializers that the paper cites."""

import numpy as np

from solvers.fitting.measurements import UNMEASURED, Measurements
from solvers.operators.base import Operator
from solvers.runtime.arrays import TINY, Array, gaussian, norm, ranked
from solvers.runtime.monitor import Monitor
from solvers.starts.lanczos import top_eigenvector

_ACCURACY = 1e-2


def median_spectral(data: Measurements, random: np.random.Generator, monitor: Monitor) -> Array:
    """Zhang, Chi and Liang: the top eigenvector of sum b_i a_i a_i^H over moderate b_i."""
    median = ranked(data.sample_amplitudes, data.sample_bins != UNMEASURED)
    size = median / (0.8326 if data.operator.complex_field else 0.6745)
    size = np.where(size > 0, size, 1.0)  # half the data is zero or less
    magnitudes = np.abs(data.single)
    weights = magnitudes * (magnitudes <= 3 * size[:, None])
    return with_field_size(data, _eigenvector(data, weights, random, monitor), size)


def duchi_ruan(data: Measurements, random: np.random.Generator, monitor: Monitor) -> Array:
    """The direction most nearly orthogonal to the rows of the smaller half of the amplitudes."""
    measured = data.sample_bins != UNMEASURED
    median = ranked(data.sample_amplitudes, measured)
    small = (data.single <= median[:, None]) & (data.bins != UNMEASURED)
    direction = _eigenvector(data, -small.astype(np.float32), random, monitor)
    # The length that minimises sum | length^2 |A x|^2 - b^2 | is a weighted median.
    power = np.abs(data.layout.sample(data.operator.forward(direction))) ** 2
    ratios = np.maximum(data.sample_amplitudes, 0) ** 2 / np.maximum(power, TINY)
    order = np.argsort(ratios, axis=1)
    mass = np.cumsum(np.take_along_axis(power * measured, order, axis=1), axis=1)
    middle = (mass < mass[:, -1:] / 2).sum(axis=1, keepdims=True)
    squared = np.take_along_axis(ratios, np.take_along_axis(order, middle, axis=1), axis=1)
    unit = with_field_size(data, direction, np.ones(len(data)))
    return np.where(squared > 0, direction * np.sqrt(squared), unit)


def with_field_size(data: Measurements, signals: Array, size: Array) -> Array:
    """Scale each signal so that its field has the given root mean square."""
    operator = data.operator
    current = norm(operator.forward(signals, single=True)).astype(float) / np.sqrt(operator.rows)
    return signals * (size / np.where(current > 0, current, 1.0))[:, None]


def _eigenvector(
    data: Measurements, weights: Array, random: np.random.Generator, monitor: Monitor
) -> Array:
    operator = data.operator
    # The published forms assume isotropic rows. Other matrices are whitened to make that so.
    gain = _isotropic_gain(operator, random)
    return top_eigenvector(operator, weights, gain, random, _ACCURACY, monitor)


def _isotropic_gain(operator: Operator, random: np.random.Generator) -> float | None:
    """The top eigenvalue of A^H A, if the others are as near to it as in a random matrix."""
    top = bottom = gaussian(random, (1, operator.columns), operator.complex_signal)
    for _ in range(6):
        top = operator.adjoint(operator.forward(top / np.abs(top).max()))
        bottom = operator.solve_gram(bottom / np.abs(bottom).max())
    largest, inverse_smallest = np.abs(top).max(), np.abs(bottom).max()
    ratio = min(np.sqrt(operator.columns / operator.rows), 0.9)
    isotropic = largest * inverse_smallest < 2 * ((1 + ratio) / (1 - ratio)) ** 2
    return float(largest) if isotropic else None
