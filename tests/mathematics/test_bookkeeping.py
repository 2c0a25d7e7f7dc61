"""The compiled loops over per-problem numbers, against plain NumPy."""

import numpy as np
import pytest

from solvers.kernels import beliefs, descent, mixture, progress
from solvers.measurements import BIN_WIDTHS, BINS, FIRST_VALUE, NOT_POSITIVE
from solvers.runtime.arrays import ranked

BATCH = 40


@pytest.fixture
def random():
    return np.random.default_rng(0)


def wide_ranging(random, *shape):
    return 10 ** random.uniform(-4, 1, (BATCH, *shape))


def test_measure_step(random):
    later = random.standard_normal((BATCH, 9))
    earlier = later + wide_ranging(random, 1) * random.standard_normal((BATCH, 9))
    later[0], later[1, 3] = 0, np.nan
    steps, contractions = wide_ranging(random), random.random(BATCH)
    step = np.linalg.norm(later - earlier, axis=1) / np.maximum(
        np.linalg.norm(later, axis=1), 1e-300
    )
    contraction = contractions**0.7 * np.clip(step / steps, 0.01, 4) ** 0.3
    rate = np.clip(contraction, 0.5, 0.98)
    left = progress.measure_step(earlier, later, steps, contractions)
    assert np.isnan(steps[1])
    np.testing.assert_allclose(
        [steps, contractions, left], [step, contraction, step * rate / (1 - rate)]
    )


def test_count_waiting():
    best, waited = np.array([np.inf, 1, 1, 1]), np.array([0, 2, 2, 2])
    progress.count_waiting(np.array([5, 0.8, 0.95, np.nan]), best, waited, 0.1)
    assert (best.tolist(), waited.tolist()) == ([5, 0.8, 1, 1], [0, 0, 3, 3])


def test_learn(random):
    bins = random.integers(BINS, size=(BATCH, 90), dtype=np.uint8)
    weights, mass = random.random(bins.shape, np.float32), random.random((BATCH, BINS))
    counts = np.array([np.bincount(row, minlength=BINS) for row in bins], float)
    totals = counts[:, FIRST_VALUE:].sum(axis=1, keepdims=True)
    outliers = counts - [np.bincount(*row, BINS) for row in zip(bins, weights, strict=True)]
    expected = 0.7 * mass + 0.3 * (outliers + 2 * (counts + 0.01) / totals) / (totals + 4)
    mixture.learn(bins, weights, counts, totals, mass, 0.3)
    np.testing.assert_allclose(mass, expected)


def test_odds(random):
    mass, frame_odds = 0.1 * wide_ranging(random, BINS), random.uniform(0.5, 2, (BATCH, 3))
    noise = wide_ranging(random)
    odds = mass / BIN_WIDTHS / (1 - np.minimum(mass[:, FIRST_VALUE:].sum(axis=1), 0.99))[:, None]
    odds[:, NOT_POSITIVE] /= 1.25 * noise
    noise[::2] = 0
    odds[:, :NOT_POSITIVE] = odds[::2, NOT_POSITIVE] = mixture.NEVER
    np.testing.assert_allclose(
        mixture.odds(mass, frame_odds, noise), odds[:, None] * frame_odds[:, :, None], rtol=1e-6
    )


def test_revised_variance(random):
    variances, totals, least = wide_ranging(random), wide_ranging(random, 6), wide_ranging(random)
    vote = np.where(variances < 0.05, 1, 0.5)
    expected = variances * (totals[:, 1] / totals[:, 0] / variances) ** vote
    np.testing.assert_allclose(
        beliefs.revised_variance(variances, totals, least), np.clip(expected, least, 1e3)
    )


@pytest.mark.parametrize("is_complex", [False, True])
def test_targets(random, is_complex):
    variances, totals = wide_ranging(random), wide_ranging(random, 6)
    inliers, spread, pulled, power, outward, sizes = totals.T
    informed = (inliers + (pulled - spread) / variances) / 20
    informed = np.clip(informed, 0.001 * pulled / variances + 1e-6, 0.999)
    overshoot = np.clip(is_complex * outward / (2 * informed * sizes), -0.5, 0.5)
    factors, *others = beliefs.targets(variances, totals, 20, is_complex)
    np.testing.assert_allclose(
        [*factors.T, *others],
        [1 / informed, 1 - overshoot, variances * (1 / informed - 1), power / inliers],
        rtol=1e-4,
    )


def test_next_guesses(random):
    variances, targets, leverages = wide_ranging(random), wide_ranging(random), random.random(BATCH)
    damping, odds = np.where(variances < 0.03, 0.97, 0.85), leverages / (1 - leverages)
    damped = (damping * np.sqrt(targets * odds) + (1 - damping) * np.sqrt(variances)) ** 2
    factors, following = beliefs.next_guesses(variances, targets, leverages, 0.85)
    np.testing.assert_allclose(
        [*factors.T, following],
        [1 - damping, damping * (1 + odds), -damping * odds, np.maximum(damped, 0.1 * variances)],
    )


def test_white_prior(random):
    powers, variances = wide_ranging(random), wide_ranging(random)
    shrinks = 1 / (1 + 1.1 * variances / powers)
    np.testing.assert_allclose(
        beliefs.white_prior(powers, variances, 1.1), [shrinks, np.minimum(1.1 * shrinks, 0.99)]
    )


@pytest.mark.parametrize(
    ("fall", "step", "iterations"), [(0.2, 1, 9), (0.99, 1e-3, 6), (0.999, 1, 26), (0.9, 1, 132)]
)
def test_has_settled(fall, step, iterations):
    best, waited = np.full((1, 2), np.inf), np.zeros((1, 2), int)
    variances = fall ** np.arange(200.0)[:, None]
    settled = [
        beliefs.has_settled(variance, fall * variance, np.array([step], float), best, waited)[0]
        for variance in variances
    ]
    assert settled.index(True) + 1 == iterations


def test_turn(random):
    directions, descents, gradients, earlier = random.standard_normal((4, BATCH, 9))
    energies, energy = wide_ranging(random), np.vecdot(descents, gradients)
    energies[0] = np.inf
    momentum = np.clip(np.vecdot(descents, gradients - earlier) / energies, 0, 1)
    expected = momentum[:, None] * directions + descents
    slopes = descent.turn(directions, descents, gradients, earlier, energies)
    np.testing.assert_allclose(directions, expected)
    np.testing.assert_allclose([energies, slopes], [energy, np.vecdot(expected, gradients)])


@pytest.mark.parametrize(("mixing", "shrink"), [(True, 0.01), (False, 0.5)])
def test_noise_variances(random, mixing, shrink):
    squares, gains, least = wide_ranging(random), wide_ranging(random), 1e-2 * wide_ranging(random)
    inliers = 30 * random.random(BATCH)
    spare = np.maximum(inliers - 10, 0.1 * inliers + 1e-3)
    np.testing.assert_allclose(
        descent.noise_variances(squares, gains, inliers, least, 10, mixing),
        np.maximum(np.maximum(squares - gains, shrink * squares) / spare, least),
    )


@pytest.mark.parametrize("iteration", [24, 25])
def test_has_converged(random, iteration):
    left, gains, variances = wide_ranging(random), wide_ranging(random), wide_ranging(random)
    np.testing.assert_array_equal(
        descent.has_converged(left, gains, variances, 0.01, 100, iteration),
        (left < 0.01) | (gains < 0.04 * variances) & (iteration == 25),
    )


def test_has_drifted():
    largest = np.array([0, 1, 1, 1.0])
    steps, converged = np.array([0.5, 1e-3, 1e-5, 1e-5]), np.array([False, False, False, True])
    assert descent.has_drifted(steps, largest, converged).tolist() == [False, False, True, False]
    assert largest.tolist() == [0.5, 1, 0, 1]


def test_a_quantile_is_the_same_alone_and_in_a_batch(random):
    values, shares = random.random((BATCH, 7), np.float32), np.linspace(0, 1, BATCH)
    among = random.random(values.shape) < 0.4
    among[3] = False
    alone = [ranked(values[[i]], among[[i]], shares[[i]])[0] for i in range(BATCH)]
    np.testing.assert_array_equal(alone, ranked(values, among, shares))
