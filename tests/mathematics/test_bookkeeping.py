"""The compiled loops over per-problem numbers, against plain NumPy."""

import subprocess
import sys

import numpy as np
import pytest

from solvers.arrays import ranked
from solvers.kernels import beliefs, mixture, progress
from solvers.measurements import BIN_WIDTHS, BINS, FIRST_VALUE, NOT_POSITIVE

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


def test_a_quantile_is_the_same_alone_and_in_a_batch(random):
    values, shares = random.random((BATCH, 7), np.float32), np.linspace(0, 1, BATCH)
    among = random.random(values.shape) < 0.4
    among[3] = False
    alone = [ranked(values[[i]], among[[i]], shares[[i]])[0] for i in range(BATCH)]
    np.testing.assert_array_equal(alone, ranked(values, among, shares))


SOLVES_AFTER_WARMING_UP = """
import numpy as np
from robustam import recover
from robustam.simulate import gaussian_problem, simulated_request
from solvers import kernels
from solvers.warm_up import warm_up

def compiled():
    modules = [getattr(kernels, name) for name in kernels.__all__]
    loops = [loop for m in modules for loop in vars(m).values() if hasattr(loop, "signatures")]
    return {(loop.__name__, kind) for loop in loops for kind in loop.signatures}

warm_up()
before = compiled()
assert len(before) > 20
for is_complex in (False, True):
    for unknowns in (1, 6, 40):
        p = gaussian_problem(unknowns, 160, 0.1, "cauchy", is_complex=is_complex, noise=0.01)
        recover(p.matrix, np.minimum(p.amplitudes, np.quantile(p.amplitudes, 0.9)))
        recover(p.matrix, np.c_[p.amplitudes, p.amplitudes[::-1]], batch_axis=1, max_iterations=99)
        recover(p.matrix, p.amplitudes, method="median-rwf", initial_estimate=p.signal)
recover(**simulated_request("hadamard", 16, 8, 0.2, "shuffle", 0, False, 0))
assert compiled() == before, compiled() - before
"""


def test_no_job_waits_for_the_compiler():
    """In a process of its own, where no other test has compiled anything."""
    command = [sys.executable, "-c", SOLVES_AFTER_WARMING_UP]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
