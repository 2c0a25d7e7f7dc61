"""Focus series and in-line holograms."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.focus import FAULTS, series_error
from robustam import InputError, recover
from robustam.simulate.detectors import textured_sample
from robustam.simulate.focus import SeriesRecipe, simulated_series
from tests.support import error_of

RECIPE = SeriesRecipe((48, 56), (-6e-5, -2.5e-5, -1e-5, 0, 1.5e-5, 5e-5))
PLAIN = simulated_series(RECIPE, 1)
SAMPLE = textured_sample((40, 48), np.random.default_rng(3), 1.5)


def series(distances, **fields):
    near = {"type": "fresnel", "wavelength": 5e-7, "pixel_size": 1e-6, "distance": distances}
    return {"type": "coded-diffraction", "propagation": near, **fields}


def amplitudes(wave, distances):
    squares = sum(np.ix_(*(np.fft.fftfreq(side, 1e-6) ** 2 for side in wave.shape)))
    turns = np.multiply.outer(distances, -np.pi * 5e-7 * squares)
    return np.abs(np.fft.ifft2(np.fft.fft2(wave) * np.exp(1j * turns)))


def counted(light):
    return np.random.default_rng(4).poisson(light).astype(float)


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


def test_brightness_drift_and_distances_are_found_in_any_unit():
    stated, fluxes = np.array([-6, -2.5, 0, 1.5, 5]) * 1e-5, np.array([1, 0.7, 1, 1.3, 0.9])
    true, drifts = stated * [1.3, 1.2, 1, 1.3, 1.35], [(3, -2), (1, 0), (0, 0), (0, 1), (-2, 2)]
    frames = [np.roll(a, d, (0, 1)) for a, d in zip(amplitudes(SAMPLE, true), drifts, strict=True)]
    light = 5000 * fluxes[:, None, None] * np.square(frames)
    result = recover(series(stated.tolist()), intensities=1e-12 * counted(light))
    assert (result.verdict, result.found["edges"]) == ("noisy", "periodic")
    assert error_of(result.estimate, SAMPLE * 5e-9**0.5) < 0.03
    assert result.found["distances"] == pytest.approx(true, abs=1e-6)
    assert result.frame_scales == pytest.approx(fluxes, rel=0.01)
    assert np.abs(result.positions + drifts).max() < 0.1
    assert any("times as far apart" in warning for warning in result.warnings)


@pytest.mark.parametrize("kind", ["sample", "speckle"])
def test_noiseless_periodic_frames_are_exact(kind):
    random, distances = np.random.default_rng(5), [1e-5, 3e-5, 7e-5, 1.2e-4, 2e-4, 3.3e-4]
    wave = SAMPLE[:24, :24] if kind == "sample" else random.normal(size=(16, 16, 2)) @ [1, 1j]
    measured = amplitudes(wave, distances)
    measured[random.random(measured.shape) < 0.03] = 0
    result = recover(series(distances), measured)
    assert (result.verdict, result.estimate.shape) == ("exact", wave.shape)
    assert error_of(result.estimate, wave) < 1e-6


def test_one_hologram_of_a_sample_that_only_absorbs():
    wave = np.abs(SAMPLE) ** 2
    frame = counted(2e4 * amplitudes(wave, 6e-5) ** 2)
    with pytest.raises(InputError, match="nonnegative"):
        recover(series(6e-5), intensities=frame)
    result = recover(series(6e-5), intensities=frame, nonnegative=True)
    assert (result.verdict, result.estimate.dtype) == ("noisy", float)
    assert error_of(result.estimate, wave * 2e4**0.5) < 0.3 * wave.std() / wave.mean()


def test_a_support_settles_two_planes():
    support = np.hypot(*np.ogrid[-20:20, -24:24]) < 11
    frames = counted(2e4 * amplitudes(SAMPLE * support, [3e-5, 8e-5]) ** 2)
    result = recover(series([3e-5, 8e-5]), intensities=frames, support=support)
    assert result.verdict == "noisy"
    assert not result.estimate[~support].any()
    assert error_of(result.estimate, SAMPLE * support * 2e4**0.5) < 0.05


@pytest.mark.parametrize(
    ("distances", "photons", "cause"),
    [([-2e-8, 0, 1e-8, 3e-8], 2000, "too close"), ([-4e-5, 0, 2e-5, 6e-5], 1, "dose")],
)
def test_a_hopeless_series_says_why(distances, photons, cause):
    frames = counted(photons * amplitudes(SAMPLE, distances) ** 2)
    result = recover(series(distances), intensities=frames)
    assert result.verdict == "unreliable"
    assert cause in result.advice


def test_a_file_brings_its_distances_and_flat_field(tmp_path):
    distances, flat = [-4e-5, 0, 2e-5, 6e-5], np.linspace(0.5, 1.5, 48) * np.ones((40, 1))
    frames = counted(5000 * flat * amplitudes(SAMPLE, distances) ** 2)
    np.savez(tmp_path / "series.npz", frames=frames, distances=distances, flat=flat)
    operator = {"propagation": {"wavelength": "500 nm", "pixel_size": "1 um"}}
    result = recover(operator, intensities=tmp_path / "series.npz", max_iterations=20)
    assert error_of(result.estimate, SAMPLE * 5000**0.5) < 0.1
    assert (result.pixel_size, result.converged) == ([1e-6, 1e-6], False)


def test_each_frame_needs_a_distance():
    with pytest.raises(InputError, match="2 distances, and 6 frames"):
        recover(series([1e-5, 2e-5]), intensities=PLAIN.request["intensities"])
