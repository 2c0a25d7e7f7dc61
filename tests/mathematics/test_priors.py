"""A support and non-negativity."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from robustam import InputError, recover
from robustam.cli import main
from robustam.simulate import measure, microscopes, scans, star_target
from robustam.simulate.detectors import image_error, textured_sample
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import FarField
from tests.support import PAPER, error_of

BOX = np.pad(np.ones((32, 32), bool), 16)
DISC = np.hypot(*(np.mgrid[:64, :64] - 31.5)) < 18.05


def hadamard(image, seed, fraction=0.2, model="shuffle", noise=0.0, blocks=2, order="row-major"):
    operator = HadamardOperator(
        image.shape, modulations=blocks, seed=seed, column_major=order == "column-major"
    )
    amplitudes = measure(operator, image, np.random.default_rng(seed), fraction, model, noise)[0]
    spec = {"shape": image.shape, "modulations": blocks, "seed": seed, "order": order}
    return {"type": "hadamard", **spec}, amplitudes


def gaussian(rows, seed=0):
    """Of 100 unknowns, the first 40 are positive and the rest zero."""
    random = np.random.default_rng(seed)
    matrix, support = random.standard_normal((rows, 100)), np.arange(100) < 40
    signal = random.random(100) * support
    return matrix, measure(MatrixOperator(matrix), signal, random, 0.1)[0], signal, support


@pytest.mark.parametrize("support", [BOX, DISC], ids=["box", "disc"])
@pytest.mark.parametrize("model", ["zero", "shuffle"])
def test_two_hadamard_blocks_suffice(support, model):
    image = star_target(64) * support
    for seed in range(3):
        result = recover(*hadamard(image, seed, model=model), support=support, nonnegative=True)
        assert result.verdict == "exact"
        assert np.abs(result.estimate - image).max() < 1e-5
        assert result.estimate.min() == 0
        assert not result.estimate[~support].any()


def test_they_do_not_without_the_prior():
    image = star_target(64) * DISC
    result = recover(*hadamard(image, 0), max_iterations=150)
    assert result.verdict == "unreliable"


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_fewer_rows_than_columns(form):
    matrix, amplitudes, signal, support = gaussian(96)
    result = recover(form(matrix), amplitudes, support=support, nonnegative=True, reference=signal)
    assert error_of(result.estimate, signal) < 1e-5
    assert result.trace[-1]["error"] < 1e-5


def test_nonnegative_alone_saves_measurements():
    def successes(**prior):
        problems = (gaussian(125, seed) for seed in range(5))
        return sum(error_of(recover(a, b, **prior).estimate, x) < 1e-4 for a, b, x, _ in problems)

    assert successes(nonnegative=True) == 5 > successes(max_iterations=200) + 2


def test_a_named_method_keeps_to_the_support_in_a_batch():
    matrix, amplitudes, signal, support = gaussian(400)
    batch = np.array([amplitudes, 2 * amplitudes])
    result = recover(
        matrix, batch, batch_axis=0, support=support, initial_estimate=-signal - 0.1, **PAPER
    )
    np.testing.assert_allclose(result.estimate, [-signal, -2 * signal], atol=1e-5)


def test_one_coded_pattern_of_a_small_object():
    random = np.random.default_rng(0)
    support = np.pad(np.ones((12, 12), bool), 10)
    masks, image = np.exp(6j * random.random((1, 32, 32))), random.random((32, 32)) * support
    amplitudes = measure(CodedDiffractionOperator(masks, FarField((32, 32))), image, random, 0.1)[0]
    operator = {"type": "coded-diffraction", "masks": masks}
    result = recover(operator, amplitudes, support=support, nonnegative=True)
    assert np.abs(result.estimate - image).max() < 1e-5


def test_a_flat_support_has_the_order_of_the_operator():
    support = np.pad(np.ones((5, 12), bool), ((1, 10), (3, 1)))
    image = star_target(16) * support
    operator, amplitudes = hadamard(image, 1, blocks=4, order="column-major")
    for given in (support, support.ravel("F")):
        assert error_of(recover(operator, amplitudes, support=given).estimate, image) < 1e-5


@pytest.mark.parametrize(
    "prior", [{"support": DISC}, {"nonnegative": True}], ids=["tight", "signed"]
)
def test_a_false_prior_is_not_passed_off_as_noise(prior):
    image = star_target(64) * np.where(DISC, 1, -0.12)
    result = recover(*hadamard(image, 0, blocks=6), **prior, max_iterations=150)
    error = error_of(result.estimate, image)
    assert error > 0.1
    assert result.verdict == "unreliable" or result.expected_error > 0.5 * error


@pytest.mark.parametrize(
    ("fields", "named", "words"),
    [
        ({"support": np.ones(99)}, "support", r"\(99,\).*Send \(100,\)"),
        ({"support": np.zeros(100)}, "support", "all zeros"),
        ({"support": np.full(100, np.nan)}, "support", "not finite"),
        ({"support": np.arange(100) < 97}, "amplitudes", r"\(96\) than unknowns \(97\)"),
        ({"nonnegative": True, "signal": "complex"}, "nonnegative", "no sign"),
    ],
)
def test_bad_priors(fields, named, words):
    with pytest.raises(InputError, match=words) as caught:
        recover(*gaussian(96)[:2], **fields)
    assert caught.value.field == named


def test_the_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in zip(("A", "b", "x", "inside"), gaussian(96), strict=True):
        np.save(name, values)
    assert (
        main(
            [
                "recover",
                "A.npy",
                "b.npy",
                "--support",
                "inside.npy",
                "--nonnegative",
                "--no-picture",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(np.load("estimate.npy"), np.load("x.npy"), atol=1e-5)


@pytest.mark.parametrize(
    ("module", "simulate", "recipe"),
    [
        (scans, scans.simulated_scan, scans.Recipe((32, 32), frames=64, step=0.12)),
        (microscopes, microscopes.simulated_microscope, microscopes.Recipe((32, 32), leds=7)),
    ],
    ids=["scan", "microscope"],
)
def test_an_instrument_keeps_to_both(module, simulate, recipe, monkeypatch):
    def absorber_with_a_hole(shape, *arguments):
        radii = np.hypot(*np.ix_(*(np.arange(side) - side / 2 for side in shape)))
        return np.abs(textured_sample(shape, *arguments)) * (radii > 5)

    monkeypatch.setattr(module, "textured_sample", absorber_with_a_hole)
    simulated = simulate(recipe, seed=1)
    support = simulated.sample != 0
    result = recover(**simulated.request(), support=support, nonnegative=True)
    middle = np.pad(np.ones(np.subtract(support.shape, 28), bool), 14)
    assert result.verdict == "noisy"
    assert np.isrealobj(result.estimate)
    assert result.estimate.min() >= 0
    assert not result.estimate[~support].any()
    assert image_error(result.estimate, simulated.sample, middle) < 0.15
