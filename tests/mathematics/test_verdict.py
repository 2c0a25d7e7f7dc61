"""The verdict, which never sees the true signal."""

import numpy as np
import pytest
from scipy import linalg, sparse

from benchmarks.verdicts import trial
from robustam import recover
from robustam.simulate import gaussian_problem, measure
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import FarField
from solvers.runtime.arrays import gaussian
from tests.support import PAPER, error_of


def test_verdicts_on_both_sides_of_the_transition():
    trials = [trial(seed) for seed in range(50_000, 50_120)]
    wrong = [verdict for verdict, error in trials if error > 0.5]
    right = [verdict for verdict, error in trials if error < 1e-4]
    assert min(len(wrong), len(right)) > 25
    assert max(error for verdict, error in trials if verdict == "exact") < 1e-4
    assert len(wrong) - wrong.count("unreliable") <= 1
    assert right.count("unreliable") <= 1


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_the_outlier_map_is_the_true_one(options):
    p = gaussian_problem(50, 600, 0.2, "cauchy")
    result = recover(p.matrix, p.amplitudes, options=options)
    np.testing.assert_array_equal(result.outliers, p.outliers)
    assert result.outlier_fraction == pytest.approx(0.2)


def hopeless():
    random = np.random.default_rng(0)
    p = gaussian_problem(40, 480, seed=1)
    yield "pure noise", p.matrix, random.permutation(p.amplitudes), "measurements"
    yield "all zeros", p.matrix, np.zeros(480), "positive"
    yield "all negative", p.matrix, -p.amplitudes, "positive"
    yield "as many as unknowns", p.matrix[:40], p.amplitudes[:40], "add measurements"
    yield (
        "repeated rows",
        np.tile(p.matrix[:40], (6, 1)),
        np.tile(p.amplitudes[:40], 6),
        "measurements",
    )
    blocks = linalg.block_diag(p.matrix[:240, :20], p.matrix[240:, 20:])
    yield "unlinked halves", blocks, np.abs(blocks @ p.signal), "link"
    tie = gaussian_problem(40, 640, 0.5, "decoy", seed=2)
    yield "two signals", tie.matrix, tie.amplitudes, "Two different signals"


@pytest.mark.parametrize(
    ("matrix", "amplitudes", "advice"), [pytest.param(*c, id=n) for n, *c in hopeless()]
)
def test_hopeless_data_are_unreliable_with_advice(matrix, amplitudes, advice):
    result = recover(matrix, amplitudes)
    assert result.verdict == "unreliable"
    assert advice in result.advice
    assert np.isfinite(result.estimate).all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_intensities_and_amplitudes_mixed_up(is_complex, noise):
    for seed in range(5):
        p = gaussian_problem(20, 300, 0.1, "shuffle", is_complex=is_complex, noise=noise, seed=seed)
        assert "Send them as intensities" in recover(p.matrix, p.amplitudes**2).advice
        assert "Send them as amplitudes" in recover(p.matrix, intensities=p.amplitudes).advice


def test_the_majority_beats_a_decoy_that_is_found_first():
    p = gaussian_problem(40, 640, 0.35, "decoy", seed=3)
    decoy = recover(p.matrix[p.outliers], p.amplitudes[p.outliers]).estimate
    result = recover(p.matrix, p.amplitudes, initial_estimate=decoy)
    assert error_of(result.estimate, p.signal) < 1e-6


def test_noise_through_an_ill_conditioned_matrix_is_unreliable():
    p = gaussian_problem(20, 300, seed=4)
    matrix = p.matrix * np.logspace(0, -5, 20)
    noisy = np.abs(matrix @ p.signal) + 1e-3 * np.random.default_rng(4).standard_normal(300)
    result = recover(matrix, noisy)
    assert error_of(result.estimate, p.signal) > 0.5
    assert "ill-conditioned" in result.advice


@pytest.mark.parametrize("most", [1, 2, 3, 7, 60, 300])
def test_max_iterations_bounds_the_whole_trace(most):
    p = gaussian_problem(40, 100, 0.4, "shuffle")
    result = recover(p.matrix, p.amplitudes, max_iterations=most, reference=p.signal)
    assert [entry["iteration"] for entry in result.trace] == list(range(1, len(result.trace) + 1))
    assert 1 <= len(result.trace) <= most
    assert result.trace[-1]["error"] == pytest.approx(error_of(result.estimate, p.signal))


NARROW_ROWS = {
    "one large entry": lambda offsets: np.where(offsets == 0, 300, 1),
    "banded": lambda offsets: abs(offsets) <= 1,
    "blurred": lambda offsets: np.exp(-0.5 * offsets**2),
}


@pytest.mark.parametrize("profile", NARROW_ROWS)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_flipped_regions_do_not_pass_for_noise(profile, noise):
    random = np.random.default_rng(6)
    p = gaussian_problem(40, 400, seed=6)
    matrix = p.matrix * NARROW_ROWS[profile](np.arange(40) - random.integers(40, size=(400, 1)))
    amplitudes, _ = measure(MatrixOperator(matrix), p.signal, random, 0.1, "shuffle", noise)
    result = recover(matrix, amplitudes)
    assert result.verdict == "unreliable" or error_of(result.estimate, p.signal) < 0.3


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_noisy_fit_to_a_well_linked_sparse_matrix_is_trusted(form):
    random = np.random.default_rng(7)
    p = gaussian_problem(60, 600, seed=7)
    matrix = p.matrix * (random.random((600, 60)) < 0.17)
    amplitudes, _ = measure(MatrixOperator(matrix), p.signal, random, 0.1, "shuffle", 0.02)
    result = recover(form(matrix), amplitudes)
    assert result.verdict == "noisy"
    assert error_of(result.estimate, p.signal) < 0.05


@pytest.mark.parametrize(("seed", "is_binary"), [(1, True), (2, False)])
def test_a_false_fit_to_coarse_masks_does_not_pass_for_noise(seed, is_binary):
    random = np.random.default_rng(seed)
    draw = random.random((4, 4, 4))
    masks = np.kron(
        np.sign(draw - 0.5) if is_binary else np.exp(2j * np.pi * draw), np.ones((8, 8))
    )
    operator = CodedDiffractionOperator(masks, FarField((32, 32)))
    signal = gaussian(random, (32 * 32,), True)
    amplitudes, _ = measure(operator, signal, random, 0.1, "shuffle", 0.01)
    result = recover({"type": "coded-diffraction", "masks": masks}, amplitudes)
    assert result.verdict == "unreliable" or error_of(result.estimate, signal) < 0.3
