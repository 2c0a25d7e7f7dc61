"""The loops that file amplitudes and weigh the evidence, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

from solvers.fitting import measurements, screening
from solvers.fitting.measurements import BIN_WIDTHS, BINS, FIRST_VALUE, NOT_POSITIVE, UNMEASURED
from solvers.mixing import verdict
from solvers.runtime.arrays import gaussian
from solvers.runtime.report import RESIDUAL_EDGES

SHAPE = (5, 301)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def sample(random):
    """Sizes of fields, amplitudes from very near them to far off, bins and units."""
    sizes = random.rayleigh(size=SHAPE)
    amplitudes = sizes + random.choice([-1, 1], SHAPE) * 10 ** random.uniform(-14, 4, SHAPE)
    bins = random.integers(BINS, size=SHAPE, dtype=np.uint8)
    return sizes, amplitudes, bins, random.uniform(0.5, 2, SHAPE[1]).astype(np.float32)


def test_has_repeats():
    rows = [[2, 1, 2, 2, 2], [2, 1, 2, 2, 3], [0, 0, 0, 0, 1], [np.inf] * 5, [1, 1, 1, 1, 5]]
    assert screening.has_repeats(np.array(rows)).tolist() == [True, False, False, True, True]
    assert not screening.has_repeats(np.ones((1, 2)))


def test_typical_amplitude(random):
    samples, plausible = 10 ** random.uniform(-3, 3, SHAPE), random.random(SHAPE) < 0.8
    samples[2, :50], samples[3], plausible[4] = np.inf, np.inf, False
    expected = []
    for values in map(np.compress, plausible[:3], samples):
        median = np.sort(values)[len(values) // 2]
        for _ in range(3):
            median = np.quantile(values[values < 6 * median], 0.5, method="higher")
        expected.append(median)
    assert screening.typical_amplitude(samples, plausible).tolist() == [*expected, 1, 1]


def test_value_bins(random):
    edges = np.cumsum(BIN_WIDTHS[FIRST_VALUE:])[:-1]
    amplitudes = np.r_[0, -0.0, -3, 1e-44, edges, 10 ** random.uniform(-4, 12, 999)]
    amplitudes = amplitudes.astype(np.float32)[None]
    expected = np.where(amplitudes > 0, FIRST_VALUE + np.digitize(amplitudes, edges), NOT_POSITIVE)
    np.testing.assert_array_equal(measurements.value_bins(amplitudes.view(np.int32)), expected)


def test_census(random):
    bins = random.integers(BINS, size=(3, *SHAPE), dtype=np.uint8)
    measured, values = measurements.census(bins)
    np.testing.assert_array_equal(measured, (bins != UNMEASURED).sum(axis=(1, 2)))
    np.testing.assert_array_equal(values, (bins >= FIRST_VALUE).sum(axis=2))


@pytest.mark.parametrize("is_complex", [False, True])
def test_noise_and_penalty(random, sample, is_complex):
    amplitudes, _, bins, units = sample
    weights, variances = random.random(SHAPE, np.float32), 10 ** random.uniform(-20, 1, SHAPE[0])
    inliers = np.array([0.2, 3, 50, 100, 300])

    def mean(values):
        values = np.broadcast_to(values, SHAPE)
        return np.average(values, axis=1, weights=weights.astype(float) * (bins >= FIRST_VALUE))

    noise = variances * (2 if is_complex else 1) / np.exp(2 * mean(np.log(units.astype(float))))
    gain = mean(amplitudes**2) * np.maximum(inliers, 1) / 20 / noise
    np.testing.assert_allclose(
        verdict.noise_and_penalty(
            weights, amplitudes, bins, units, variances, inliers, 20, is_complex
        ),
        [np.sqrt(variances / mean((amplitudes * units) ** 2)), 10 * (1 + np.log1p(gain))],
    )


def test_log_likelihood_ratios(random, sample):
    sizes, amplitudes, bins, units = sample
    floors, growths = 10 ** random.uniform(-8, 0, (2, SHAPE[0], 1))
    counts = np.array([np.bincount(row, minlength=BINS) for row in bins], float)
    totals = counts[:, FIRST_VALUE:].sum(axis=1, keepdims=True)
    mass = random.random(counts.shape) * counts / totals
    density = stats.norm.pdf(amplitudes, sizes, np.sqrt(floors + growths * sizes**2) / units)
    shares = 1 - mass[:, FIRST_VALUE:].sum(axis=1, keepdims=True)
    mixture = shares * density * BIN_WIDTHS[bins]
    mixture += np.take_along_axis(mass, bins, axis=1)
    ratios = np.log(mixture / np.take_along_axis(counts / totals, bins, axis=1))
    np.testing.assert_allclose(
        verdict.log_likelihood_ratios(
            *sample, floors[:, 0], growths[:, 0], counts, totals, mass, shares[:, 0]
        ),
        ratios.mean(axis=1, where=bins >= FIRST_VALUE),
    )


def test_residual_counts(sample):
    sizes, amplitudes, bins, _ = sample
    sizes[0, :9], sizes[1, :9] = np.nan, np.inf
    residuals = np.clip(np.nan_to_num(abs(sizes - amplitudes)), 1.1e-12, 999)
    expected = [
        np.histogram(np.log10(row[measured]), RESIDUAL_EDGES)[0]
        for row, measured in zip(residuals, bins != UNMEASURED, strict=True)
    ]
    counts = verdict.residual_counts(sizes, amplitudes, bins, RESIDUAL_EDGES)
    np.testing.assert_array_equal(counts, expected)


@pytest.mark.parametrize("is_complex", [False, True])
def test_clear_outliers(random, sample, is_complex):
    sizes, amplitudes, bins, units = sample
    fields = sizes * np.sign(gaussian(random, SHAPE, is_complex))
    weights, variances = random.random(SHAPE, np.float32), np.logspace([-20, -21], [-2, -1], 5)
    limits = np.maximum(3 * np.sqrt(variances[:, :1] + variances[:, 1:] * sizes**2), 1e-5)
    outliers = np.empty(SHAPE, bool)
    verdict.clear_outliers(fields, amplitudes, bins, weights, variances, outliers, units, 1e-5)
    np.testing.assert_array_equal(
        outliers, (abs(sizes - amplitudes) * units > limits) & (weights < 0.5) & (bins > 0)
    )
