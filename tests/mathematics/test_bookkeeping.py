"""The numbers that stages keep for each problem, and what the monitor makes of them."""

import numpy as np
import pytest

from solvers.fitting.measurements import BIN_WIDTHS, BINS, FIRST_VALUE, NOT_POSITIVE, Measurements
from solvers.fitting.outliers import NEVER, OutlierModel
from solvers.fitting.stage import Patience, measure_step
from solvers.fitting.tuning import Tuning
from solvers.mixing.finish import turn
from solvers.operators.hadamard import HadamardOperator
from solvers.runtime.arrays import ranked
from solvers.runtime.monitor import Monitor, Observer, Snapshot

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
    left = measure_step(earlier, later, steps, contractions)
    assert np.isnan(steps[1])
    np.testing.assert_allclose(
        [steps, contractions, left], [step, contraction, step * rate / (1 - rate)]
    )


def test_turn(random):
    directions, descents, gradients, earlier = random.standard_normal((4, BATCH, 9))
    energies, energy = wide_ranging(random), np.vecdot(descents, gradients)
    energies[0] = np.inf
    momentum = np.clip(np.vecdot(descents, gradients - earlier) / energies, 0, 1)
    expected = momentum[:, None] * directions + descents
    slopes = turn(directions, descents, gradients, earlier, energies)
    np.testing.assert_allclose(directions, expected)
    np.testing.assert_allclose([energies, slopes], [energy, np.vecdot(expected, gradients)])


def test_a_quantile_is_the_same_alone_and_in_a_batch(random):
    values, shares = random.random((BATCH, 7), np.float32), np.linspace(0, 1, BATCH)
    among = random.random(values.shape) < 0.4
    among[3] = False
    alone = [ranked(values[[i]], among[[i]], shares[[i]])[0] for i in range(BATCH)]
    np.testing.assert_array_equal(alone, ranked(values, among, shares))


def test_patience():
    patience = Patience(3, 2, 0.1)
    values = [[1, 1, 1], [0.8, 0.95, np.nan], [0.79, 0.92, np.nan]]
    assert [patience.has_run_out(np.array(value)).tolist() for value in values][1:] == [
        [False, False, False],
        [False, True, True],
    ]


@pytest.fixture
def data(random):
    amplitudes = wide_ranging(random, 3 * 64) * (random.random((BATCH, 3 * 64)) < 0.9)
    return Measurements(HadamardOperator((64,), modulations=3), amplitudes, Tuning())


def test_the_outliers_are_what_the_inliers_leave_over(random, data):
    model, weights = OutlierModel(data), random.random(data.bins.shape, np.float32)
    counts = np.array([np.bincount(row, minlength=BINS) for row in data.bins], float)
    totals = counts[:, FIRST_VALUE:].sum(axis=1, keepdims=True)
    outliers = counts - [np.bincount(*row, BINS) for row in zip(data.bins, weights, strict=True)]
    expected = 0.7 * model.mass + 0.3 * (outliers + 2 * (counts + 0.01) / totals) / (totals + 4)
    model.learn(data.bins, weights, 0.3)
    np.testing.assert_allclose(model.mass, expected)


def test_a_zero_can_be_an_inlier_only_under_noise(random, data):
    model, noise = OutlierModel(data), wide_ranging(random)
    model.frame_odds = random.uniform(0.5, 2, (BATCH, 3))
    odds = model.mass / BIN_WIDTHS / 0.75
    odds[:, :NOT_POSITIVE] = NEVER
    odds[:, NOT_POSITIVE] /= 1.25 * noise
    expected = odds[:, None] * model.frame_odds[:, :, None]
    np.testing.assert_allclose(model.odds_by_frame(noise), expected, rtol=1e-6, atol=1e-19)
    assert (model.odds()[:, :FIRST_VALUE] == NEVER).all()


def test_a_snapshot_is_taken_only_for_an_error_or_a_checkpoint():
    taken, saved = [], []

    class Saver(Observer):
        on_checkpoint = saved.append

        def wants_checkpoint(self):
            return len(monitor.trace) == 2

    def snapshot():
        taken.append(monitor.iteration)
        return Snapshot(np.full((1, 2), 3.0), state={"modes": np.ones(4)}, problems=np.array([1]))

    monitor = Monitor(60, Saver())
    monitor.begin(9, None, np.zeros((2, 2)))
    for _ in range(3):
        monitor.note("fit", 1.0, 0.1, snapshot)
    monitor.begin(9, np.array([[9.0, 9], [2, 2]]), None)
    monitor.note("fit", 1.0, 0.1, snapshot)
    assert taken == [2, 4]
    assert (saved[0].estimates.tolist(), list(saved[0].state)) == ([[0, 0], [3, 3]], ["modes"])
    assert monitor.trace[-1]["error"] == pytest.approx(0.5)
