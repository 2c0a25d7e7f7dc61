"""Pupils from a bead through focus."""

from dataclasses import replace

import pytest

from benchmarks.focus import FAULTS, pupil_error
from robustam import recover
from robustam.simulate.focus import BeadRecipe, simulated_bead

RECIPE = BeadRecipe((48, 54), (-1.2e-6, -8e-7, -4e-7, 0, 4e-7, 8e-7, 1.2e-6))
PLAIN = simulated_bead(RECIPE, 1)


@pytest.fixture(scope="module")
def plain():
    return recover(**PLAIN.request)


def test_the_terms_of_a_bead_that_is_off_centre_and_out_of_focus(plain):
    assert plain.verdict == "noisy"
    assert pupil_error(plain.zernike, PLAIN) < 0.03
    assert plain.found["background"] == pytest.approx(20, rel=0.05)


def test_faults_do_little_harm():
    stack = simulated_bead(replace(RECIPE, **FAULTS), 1)
    result = recover(**stack.request)
    assert (result.verdict, result.bad_frames) == ("noisy", stack.lost_frames)
    assert pupil_error(result.zernike, stack) < 0.04
