"""Pupils from a bead through focus."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.focus import FAULTS, doubtful_bead, pupil_error, terms_of
from robustam import InputError, recover
from robustam.simulate.focus import BeadRecipe, simulated_bead
from tests.support import public_data

RECIPE = BeadRecipe((48, 54), (-1.2e-6, -8e-7, -4e-7, 0, 4e-7, 8e-7, 1.2e-6))
PLAIN = simulated_bead(RECIPE, 1)
OPERATOR, FRAMES = PLAIN.request["operator"], PLAIN.request["intensities"]


def formula(pupil, defocus, index=1.0):
    """As the manual gives it."""
    squares = sum(np.ix_(*(np.fft.fftfreq(side, 1.3e-7) ** 2 for side in pupil.shape)))
    along = np.sqrt(np.maximum((index / 5.2e-7) ** 2 - squares, 0))
    spectra = np.fft.ifftshift(pupil) * np.exp(2j * np.pi * np.multiply.outer(defocus, along))
    return np.abs(np.fft.fftshift(np.fft.ifft2(spectra), (1, 2))) ** 2


@pytest.fixture(scope="module")
def plain():
    return recover(**PLAIN.request)


def test_the_terms_of_a_bead_that_is_off_centre_and_out_of_focus(plain):
    assert plain.verdict == "noisy"
    assert pupil_error(plain.zernike, PLAIN) < 0.03
    assert plain.found["background"] == pytest.approx(20, rel=0.05)
    assert np.corrcoef(plain.fitted_frames.ravel(), FRAMES.ravel())[0, 1] > 0.99


def test_faults_do_little_harm():
    stack = simulated_bead(replace(RECIPE, **FAULTS), 1)
    result = recover(**stack.request)
    assert (result.verdict, result.bad_frames) == ("noisy", stack.lost_frames)
    assert pupil_error(result.zernike, stack) < 0.04


def test_known_terms_under_oil_and_their_strehl_ratio():
    rows, columns = (np.mgrid[:48, :48] - 24) / (48 * 1.3e-7) * 5.2e-7 / 1.3
    squares = rows**2 + columns**2
    turn = 0.3 * 6**0.5 * (columns**2 - rows**2) - 0.2 * 8**0.5 * (3 * squares - 2) * rows
    frames = formula((squares <= 1) * np.exp(1j * turn), np.arange(-3, 4) * 3e-7, 1.515)
    optics = {"numerical_aperture": 1.3, "refractive_index": 1.515}
    operator = OPERATOR | optics | {"defocus": None, "defocus_step": "300 nm"}
    result, wanted = recover(operator, intensities=frames), np.zeros(37)
    wanted[[5, 6]] = 0.3, -0.2
    assert result.verdict == "noisy"
    assert result.zernike == pytest.approx(wanted, abs=0.005)
    assert result.strehl == pytest.approx(np.exp(-0.13), abs=0.01)
    assert result.found["centre"] == pytest.approx([24, 24], abs=0.05)


def test_a_large_frame_with_an_uneven_background_and_a_second_bead():
    recipe = replace(RECIPE, frame=(150, 170), photons=1e5, background=100)
    stack, random = simulated_bead(recipe, 2), np.random.default_rng(0)
    own = np.roll(stack.request["intensities"], (-20, 25), (1, 2))
    other = np.roll(formula(stack.truth, recipe.defocus), (50, -55), (1, 2))
    frames = own + random.poisson(0.4 * other + np.linspace(0, 60, 170))
    result = recover(OPERATOR, intensities=frames)
    assert result.verdict == "noisy"
    assert np.ptp(result.found["window"], axis=1).max() < 110
    assert result.outliers.shape == frames.shape
    assert pupil_error(result.zernike, stack) < 0.06
    light = formula(result.estimate, recipe.defocus)
    wanted = np.roll(formula(stack.truth, recipe.defocus), (-20, 25), (1, 2))
    assert np.linalg.norm(light - wanted) < 0.08 * np.linalg.norm(wanted)


def test_a_support_keeps_an_obstruction_dark():
    support = np.hypot(*np.ogrid[-24:24, -27:27]) > 4
    frames = np.random.default_rng(0).poisson(formula(PLAIN.truth * support, RECIPE.defocus) + 5)
    result = recover(OPERATOR, intensities=frames, support=support)
    assert result.verdict == "noisy"
    assert not result.estimate[~support].any()
    assert pupil_error(result.zernike, PLAIN) < 0.1


@pytest.mark.parametrize("kind", ["shuffled", "two beads", "faint", "blank"])
def test_a_hopeless_stack_is_unreliable(kind):
    frames = {
        "shuffled": FRAMES[[3, 0, 5, 1, 6, 2, 4]],
        "two beads": FRAMES + np.roll(FRAMES, 7, 2),
        "faint": simulated_bead(replace(RECIPE, photons=300)).request["intensities"],
        "blank": np.full(FRAMES.shape, 100),
    }[kind]
    result = recover(OPERATOR, intensities=frames)
    assert result.verdict == "unreliable"
    assert np.isfinite(result.zernike).all()


def test_a_step_that_wraps_at_the_rim_does_not_bend_the_terms():
    for seed in range(8):
        stack = simulated_bead(BeadRecipe((48, 48), (0, 1e-7), aberration=2.5), seed)
        assert pupil_error(terms_of(stack.truth, OPERATOR), stack) < 0.01


def test_a_phase_too_steep_for_its_grid_is_not_trusted_for_fitting_well():
    result = recover(**doubtful_bead(1043).request)
    assert result.verdict == "unreliable"
    assert "too strong" in result.advice


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"defocus": [0, 1e-6]}, "2 values, and there are 7 frames"),
        ({"defocus_step": 1e-7}, "one of defocus and defocus_step"),
        ({"numerical_aperture": 1.4}, "exceeds refractive_index"),
        ({"pixel_size": "6.5 um"}, "too coarse"),
        ({"pixel_size": "1 nm"}, "pixels wide"),
        ({"wavelength": None}, "wavelength"),
    ],
)
def test_bad_requests(change, cause):
    with pytest.raises(InputError, match=cause):
        recover(OPERATOR | change, intensities=FRAMES)


def test_the_measured_bead_has_the_terms_that_pyotf_finds():
    path = public_data("imaging/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif")
    result = recover(OPERATOR | {"defocus": None, "defocus_step": "300 nm"}, intensities=path)
    # Its terms above 0.05, on 128 x 128 pixels around the bead less a background of 260.
    theirs = {6: -0.15, 8: 0.26, 11: 0.25, 16: 0.07, 22: 0.25}
    assert result.verdict == "noisy"
    assert np.linalg.norm(result.zernike - np.array([theirs.get(j, 0) for j in range(1, 38)])) < 0.1
