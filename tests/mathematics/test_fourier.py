"""Fourier ptychography."""

import numpy as np
import pytest

from robustam import recover
from robustam.simulate.detectors import image_error, textured_sample
from robustam.simulate.microscopes import Recipe, simulated_microscope
from solvers.imaging.fourier.seams import joined, scaled
from solvers.imaging.fourier.tiles import tiling

PLAIN = simulated_microscope(Recipe(frame=(32, 40), leds=7), seed=1)


@pytest.fixture(scope="module")
def plain():
    return recover(**PLAIN.request())


def test_a_plain_microscope(plain):
    inner = np.pad(np.ones(np.subtract(PLAIN.sample.shape, 8), bool), 4)
    assert plain.verdict == "noisy"
    assert image_error(plain.estimate, PLAIN.sample, inner) < 0.08
    assert np.std(plain.illumination - PLAIN.sines) < 0.002


def test_the_halves_of_a_good_fit_do_not_run_away():
    """Their broad phase once grew into a bowl, under the curved light of close LEDs."""
    recipe = Recipe((84, 120), leds=7, defocus=1e-5, distance=0.04, spherical=True)
    crop = {"rows": [32, 84], "columns": [33, 87]}
    result = recover(**simulated_microscope(recipe, seed=3).request(), crop=crop)
    assert result.verdict == "noisy"
    assert result.expected_error < 0.1


def test_tiles_are_joined_without_their_phases_ramps_and_curvature():
    random, layout = np.random.default_rng(0), tiling((92, 120), 56)
    truth, images = textured_sample((184, 240), random, 1.5), []
    for tile in layout:
        image = truth[scaled(tile, 2)]
        rows, columns = np.ix_(*(np.arange(side) - side / 2 for side in image.shape))
        down, right = 0.002 * random.standard_normal(2)
        own = 6 * random.random() + down * rows + right * columns + 3e-4 * (rows**2 + columns**2)
        images.append(image * np.exp(1j * own))
    misses = joined(images, layout, 2, np.ones(2)) / truth
    misses = np.angle(misses / misses.mean()).ravel()
    # A ramp or a bowl over the whole field is no seam, and no overlap can show one.
    rows, columns = np.indices(truth.shape).reshape(2, -1) / 100
    smooth = np.column_stack([rows**0, rows, columns, rows**2 + columns**2])
    assert np.std(misses - smooth @ np.linalg.lstsq(smooth, misses)[0]) < 0.02
    assert misses.std() < 0.2
