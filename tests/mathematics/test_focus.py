"""Focus series and in-line holograms."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.focus import FAULTS, series_error
from robustam import recover
from robustam.simulate.focus import SeriesRecipe, simulated_series

RECIPE = SeriesRecipe((48, 56), (-6e-5, -2.5e-5, -1e-5, 0, 1.5e-5, 5e-5))
PLAIN = simulated_series(RECIPE, 1)


@pytest.fixture(scope="module")
def plain():
    return recover(**PLAIN.request)


def test_a_sample_that_goes_on_beyond_the_frames(plain):
    assert (plain.verdict, plain.found["edges"]) == ("noisy", "open")
    assert plain.estimate.shape == (48, 56)
    assert series_error(plain.estimate, PLAIN) < 0.2
    assert np.abs(plain.estimate).mean() == pytest.approx(np.abs(PLAIN.truth).mean(), rel=0.01)


def test_faults_do_little_harm(plain):
    stack = simulated_series(replace(RECIPE, **FAULTS), 1)
    result = recover(**stack.request)
    assert (result.verdict, result.bad_frames) == ("noisy", stack.lost_frames)
    assert series_error(result.estimate, stack) < 1.5 * series_error(plain.estimate, PLAIN)
