"""Recovery with default options, on the kinds of data that labs have."""

import numpy as np
import pytest
from scipy import sparse

from robustam import recover
from robustam.simulate import gaussian_problem, measure
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.matrix import MatrixOperator
from solvers.runtime.arrays import gaussian
from tests.support import MODELS, PAPER, error_of


def successes(count, *arguments, options=None, **keywords):
    problems = (
        gaussian_problem(100, *arguments, seed=7000 + seed, **keywords) for seed in range(count)
    )
    return sum(
        error_of(recover(p.matrix, p.amplitudes, options=options).estimate, p.signal) < 1e-4
        for p in problems
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("rows", "fraction", "is_complex"), [(350, 0.25, False), (800, 0.5, False), (500, 0.25, True)]
)
def test_few_measurements(model, rows, fraction, is_complex):
    assert successes(20, rows, fraction, model, is_complex=is_complex) >= 18


def test_the_papers_algorithm_needs_more():
    assert successes(10, 350, 0.25, "zero", options=PAPER) <= 3
    assert successes(10, 1000, 0.25, "zero", options=PAPER) >= 9


def test_decoy():
    assert successes(20, 400, 0.25, "decoy") >= 18


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize(
    ("fraction", "model", "bound"), [(0, "zero", 1.1), *((0.2, m, 1.25) for m in MODELS)]
)
def test_noise_costs_little_more_than_to_an_oracle(noise, fraction, model, bound):
    ours, oracle = [], []
    for seed in range(15):
        p = gaussian_problem(100, 800, fraction, model, noise=noise, seed=seed)
        targets = (np.sign(p.matrix @ p.signal) * p.amplitudes)[~p.outliers]
        oracle.append(error_of(np.linalg.lstsq(p.matrix[~p.outliers], targets)[0], p.signal))
        result = recover(p.matrix, p.amplitudes)
        ours.append(error_of(result.estimate, p.signal))
        assert result.verdict == "noisy"
        assert result.noise_level == pytest.approx(noise, rel=0.25)
    assert np.median(ours) < bound * np.median(oracle)


def ill_conditioned(random, matrix):
    rotations = [np.linalg.qr(random.standard_normal((60, 60)))[0] for _ in range(2)]
    return matrix @ (rotations[0] * np.logspace(0, -7, 60)) @ rotations[1]


MATRICES = {
    "unequal rows": lambda random, a: a * 10 ** random.uniform(-2, 2, (len(a), 1)),
    "unequal columns": lambda random, a: a * 10 ** random.uniform(-2, 2, 60),
    "ill-conditioned": ill_conditioned,
    "binary": lambda random, a: (a > 0).astype(np.uint8),
    "single precision": lambda random, a: a.astype(np.float32),
    "mostly zeros": lambda random, a: a * (random.random(a.shape) < 0.3),
}
SIGNALS = {
    "normal": lambda x: x,
    "non-negative": np.abs,
    "sparse": lambda x: x * (np.arange(60) % 7 == 0),
}


@pytest.mark.parametrize("matrix_kind", MATRICES)
@pytest.mark.parametrize("signal_kind", SIGNALS)
def test_awkward_matrices_and_signals(matrix_kind, signal_kind):
    random = np.random.default_rng(3)
    matrix = MATRICES[matrix_kind](random, random.standard_normal((480, 60)))
    signal = SIGNALS[signal_kind](random.standard_normal(60))
    amplitudes, _ = measure(MatrixOperator(matrix), signal, random, 0.2, "shuffle")
    result = recover(matrix, amplitudes)
    assert (result.verdict, result.converged) == ("exact", True)
    assert error_of(result.estimate, signal) < 1e-6


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("declared", [False, True])
def test_saturation(is_complex, declared):
    p = gaussian_problem(60, 480, is_complex=is_complex, seed=1)
    level = np.quantile(p.amplitudes, 0.7)
    result = recover(
        p.matrix, np.minimum(p.amplitudes, level), saturation=level if declared else None
    )
    assert error_of(result.estimate, p.signal) < 1e-6


def test_noise_that_ignores_the_length_of_rows():
    random = np.random.default_rng(4)
    matrix, signal = (
        MATRICES["unequal rows"](random, random.standard_normal((480, 60))),
        random.standard_normal(60),
    )
    amplitudes = np.abs(matrix @ signal) + 0.1 * random.standard_normal(480)
    oracle = np.linalg.lstsq(matrix, np.sign(matrix @ signal) * amplitudes)[0]
    assert error_of(recover(matrix, amplitudes).estimate, signal) < 1.3 * error_of(oracle, signal)


def test_photon_counts():
    p = gaussian_problem(60, 720, seed=5)
    counts = np.random.default_rng(5).poisson(p.amplitudes**2 / 3)
    assert (counts == 0).mean() > 0.1
    result = recover(p.matrix, intensities=counts)
    assert result.verdict == "noisy"
    assert result.outlier_fraction < 0.03
    assert error_of(result.estimate, p.signal / np.sqrt(3)) < 0.06


@pytest.mark.parametrize("loss", ["zeros", "garbage", "not measured"])
def test_whole_hadamard_blocks_lost(loss):
    random = np.random.default_rng(6)
    image = random.integers(0, 9, (16, 16)).astype(float)
    amplitudes, _ = measure(HadamardOperator((16, 16), modulations=7, seed=1), image, random)
    amplitudes[[1, 4]] = {
        "zeros": 0,
        "garbage": 8 * random.random((2, 256)),
        "not measured": np.nan,
    }[loss]
    result = recover(
        {"type": "hadamard", "shape": [16, 16], "modulations": 7, "seed": 1}, amplitudes
    )
    assert error_of(result.estimate, image) < 1e-6
    assert result.bad_frames == ([] if loss == "not measured" else [1, 4])


def test_a_sparse_matrix_too_large_to_factor():
    random = np.random.default_rng(7)
    matrix = sparse.random_array(
        (24_000, 3001),
        density=0.01,
        rng=random,
        data_sampler=lambda size: random.standard_normal(size),
    )
    signal = random.standard_normal(3001)
    amplitudes = np.abs(matrix @ signal) * (random.random(24_000) > 0.15)
    assert error_of(recover(matrix, amplitudes).estimate, signal) < 1e-6


@pytest.mark.parametrize("method", ["median-rwf", "prox-linear", "robust-phasemax"])
@pytest.mark.parametrize("initializer", ["median-spectral", "duchi-ruan"])
def test_baselines_recover_where_their_papers_say(method, initializer):
    p = gaussian_problem(30, 750, 0.03, "cauchy", seed=2)
    result = recover(1e3 * p.matrix, p.amplitudes, method=method, initializer=initializer)
    assert error_of(result.estimate, p.signal / 1e3) < 1e-5
    assert {entry["stage"] for entry in result.trace} == {method}


def test_the_answer_does_not_depend_on_the_number_of_cores(monkeypatch):
    p = gaussian_problem(400, 4000, 0.2, "shuffle")
    both = recover(p.matrix, p.amplitudes).estimate
    monkeypatch.setattr("solvers.runtime.threads.core_count", lambda: 1)
    np.testing.assert_array_equal(recover(p.matrix, p.amplitudes).estimate, both)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["gaussian", "offset", "spiky", "correlated"])
@pytest.mark.parametrize("fraction", [0, 0.2])
def test_a_matrix_large_enough_to_be_rounded_loses_no_accuracy(is_complex, kind, fraction):
    random = np.random.default_rng(5)
    matrix, signal = gaussian(random, (4400, 250), is_complex), gaussian(random, (250,), is_complex)
    if kind == "offset":
        matrix += 1
    elif kind == "spiky":
        # At 100 a real signal is not found, rounded or not; test_verdict.py covers such rows.
        matrix[np.arange(4400), random.integers(250, size=4400)] *= 100 if is_complex else 20
    elif kind == "correlated":
        matrix += 0.98 * np.roll(matrix, 1, axis=1)
    amplitudes, _ = measure(MatrixOperator(matrix), signal, random, fraction, "shuffle")
    result = recover(matrix, amplitudes)
    assert result.verdict == "exact"
    assert error_of(result.estimate, signal) < 1e-6


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_the_estimate_takes_the_phase_of_its_start_in_any_unit(unit):
    p = gaussian_problem(6, 90, 0.1, "cauchy", is_complex=True)
    result = recover(p.matrix, unit * p.amplitudes, initial_estimate=1j * unit * p.signal)
    np.testing.assert_allclose(result.estimate / unit, 1j * p.signal, atol=1e-6)
