"""Fourier ptychography."""

import numpy as np
import pytest

from robustam import recover
from robustam.simulate.detectors import image_error
from robustam.simulate.microscopes import Recipe, simulated_microscope

PLAIN = simulated_microscope(Recipe(frame=(32, 40), leds=7), seed=1)


@pytest.fixture(scope="module")
def plain():
    return recover(**PLAIN.request())


def test_a_plain_microscope(plain):
    inner = np.pad(np.ones(np.subtract(PLAIN.sample.shape, 8), bool), 4)
    assert plain.verdict == "noisy"
    assert image_error(plain.estimate, PLAIN.sample, inner) < 0.08
    assert np.std(plain.illumination - PLAIN.sines) < 0.002
