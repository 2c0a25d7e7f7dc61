"""Unwrapping a phase, and taking out its ramp."""

import numpy as np
import pytest

from robustam.result.phase import levelled, unwrapped, wrapped

ROWS, COLUMNS = np.mgrid[-30:31, -40:41].astype(np.float32)
HILL = 25 * np.exp(-(ROWS**2 + COLUMNS**2) / 400)
RAMP = 0.7 * ROWS - 0.4 * COLUMNS + 2


@pytest.mark.parametrize("radius", [100, 27])
def test_unwrapping_restores_a_phase_of_many_turns(radius):
    truth = np.where(np.hypot(ROWS, COLUMNS) < radius, HILL + RAMP, np.nan)
    turns = (unwrapped(wrapped(truth)) - truth) / (2 * np.pi)
    np.testing.assert_array_equal(np.isnan(turns), np.isnan(truth))
    np.testing.assert_allclose(turns[np.isfinite(truth)], round(turns[30, 40]), atol=1e-5)


def test_levelling_takes_out_only_the_ramp():
    np.testing.assert_allclose(levelled(HILL + RAMP), HILL - HILL.mean(), atol=1e-4)


def test_a_phase_that_is_nowhere_known_stays_so():
    assert np.isnan(levelled(unwrapped(np.full((4, 5), np.nan, np.float32)))).all()
