"""Small scans with the flaws of real instruments, of which the request says nothing."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from robustam import recover
from robustam.cli import main
from robustam.simulate.detectors import Camera, image_error
from robustam.simulate.scans import Recipe, simulated_scan
from solvers.imaging.detector import Detector
from solvers.imaging.frames import Frames
from solvers.imaging.positions import Positions
from solvers.imaging.prediction import Score
from solvers.imaging.reconstruction import Outcome
from solvers.imaging.scan import advice
from solvers.runtime import threads

SMALL = Recipe(frame=(32, 32), frames=81, step=0.11)


def solved(scan, **operator):
    request = scan.request()
    request["operator"] |= operator
    result = recover(**request)
    return result, image_error(result.estimate, scan.sample, scan.lit)


def rough_probe(scan):
    return {"probe": scan.modes[0] * np.exp(0.02j * np.arange(32)), "refine_probe": True}


@pytest.fixture(scope="module")
def plain():
    scan = simulated_scan(SMALL, 1)
    return scan, *solved(scan)


def test_a_clean_scan_gets_no_correction(plain):
    scan, result, error = plain
    assert (result.verdict, result.converged, len(result.modes)) == ("noisy", True, 1)
    assert error < 0.04
    assert result.explained > 0.95
    assert np.abs(result.positions - scan.positions).max() < 0.1
    assert not result.detector_defects.any()
    assert not result.background.any()
    assert result.resolution["pixels"] < 2


def test_every_flaw_at_once_is_found_and_mapped():
    flaws = {"jitter": 0.7, "modes": (0.75, 0.25), "flux": 0.05, "camera": Camera(faults=0.02)}
    scan = simulated_scan(replace(SMALL, frames=121, **flaws), 2)
    result, error = solved(scan)
    assert (result.verdict, len(result.modes)) == ("noisy", 2)
    assert error < 0.1
    assert result.bad_frames == scan.exposure.lost_frames
    assert (result.detector_defects != scan.exposure.defects).sum() <= 3
    misses = np.delete(result.positions - scan.true_positions, result.bad_frames, axis=0)
    assert misses.std(axis=0).max() < 0.15


@pytest.mark.parametrize(
    "recipe",
    [
        replace(SMALL, path="raster", probe="pinhole", frame=(31, 38)),
        replace(SMALL, near_field=True, probe="speckle", camera=Camera(gain=3.7, read_noise=2)),
        replace(SMALL, camera=Camera(beamstop=2, saturated=0.01)),
    ],
    ids=["raster of odd frames", "near field on a camera", "beamstop and saturation"],
)
def test_other_instruments(recipe):
    result, error = solved(simulated_scan(recipe, 3))
    assert result.verdict == "noisy"
    assert error < 0.1


def test_a_fifth_of_all_readings_may_be_wrong(plain):
    scan, _, clean_error = plain
    random, readings = np.random.default_rng(0), scan.exposure.readings
    draw, huge = (
        random.random(readings.shape),
        readings.max() * random.integers(1, 16, readings.shape),
    )
    wrong = np.select([draw < 0.1, draw < 0.2], [0, huge], readings)
    result = recover(**scan.request() | {"intensities": wrong})
    assert result.verdict == "noisy"
    assert image_error(result.estimate, scan.sample, scan.lit) < 1.5 * clean_error


@pytest.mark.parametrize("operator", [None, {"propagation": {"type": "far-field"}}])
def test_a_defocused_far_field_is_not_taken_for_a_near_field(tmp_path, operator):
    path = tmp_path / "scan.cxi"
    main(["simulate", "scan", str(path), "--frame", "32", "--frames", "100", "--faults", "0.02"])
    result = recover(operator, intensities=path)
    assert (result.verdict, "propagation" in result.found) == ("noisy", False)
    assert result.pixel_size == pytest.approx([83.33e-9] * 2, rel=1e-3)


def test_a_stage_that_is_out_of_scale_is_calibrated(plain):
    scan = plain[0]
    result, error = solved(scan, positions=scan.positions * 1.03, **rough_probe(scan))
    assert result.found["scan_scale"] == pytest.approx([1 / 1.03] * 2, abs=0.008)
    assert error < 0.08


@pytest.mark.parametrize(("noise", "is_doubted"), [(0.01, False), (0.35, True)])
def test_only_a_bright_fit_at_the_noise_excuses_a_gross_distortion(plain, noise, is_doubted):
    positions = Positions(plain[0].positions, reach=20)
    positions.stretch(-0.27 * np.eye(2), fitted := np.arange(SMALL.frames))
    score = Score(errors=np.array([1.2 * noise]), variations=np.ones(1), noises=np.array([noise]))
    course = SimpleNamespace(fit=SimpleNamespace(positions=positions), fitted=fitted)
    doubt = advice.distortion(Outcome(course, score, None, converged=True))
    assert ("distorted by 27%" in (doubt or "")) == is_doubted


def test_a_dim_near_field_that_loses_its_broad_phase_is_not_trusted():
    flaws = {"flux": 0.05, "background": 0.02, "camera": Camera(faults=0.02)}
    recipe = Recipe(
        (33, 33), 64, 0.074, "raster", near_field=True, photons=14e3, phase=3.4, **flaws
    )
    result, error = solved(simulated_scan(recipe, 4052))
    assert (result.verdict, error > 0.5) == ("unreliable", True)


def test_a_speckled_probe_has_time_to_emerge_before_corrections_are_dropped():
    flaws = {"jitter": 1.0, "modes": (0.7, 0.18, 0.12), "flux": 0.05, "background": 0.02}
    recipe = Recipe((48, 48), 169, probe="speckle", camera=Camera(faults=0.02), **flaws)
    result, error = solved(simulated_scan(recipe, 2000))
    assert (result.verdict, len(result.modes) > 1) == ("noisy", True)
    assert error < 0.15


@pytest.mark.parametrize("unit", [4.0**-30, 4.0**30])
def test_the_unit_of_the_readings_does_not_matter(plain, unit):
    scan, result, _ = plain
    other = recover(**scan.request() | {"intensities": scan.exposure.readings * unit})
    assert other.estimate == pytest.approx(result.estimate, abs=1e-4)


def test_the_number_of_cores_does_not_matter(monkeypatch):
    request = simulated_scan(Recipe(frames=49), 4).request()
    estimates = []
    for cores in (1, 2):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        estimates.append(recover(**request, max_iterations=12).estimate)
    assert np.array_equal(*estimates)


@pytest.mark.parametrize(
    ("recipe", "is_shuffled", "cause"),
    [
        (SMALL, True, "same order"),
        (replace(SMALL, frames=36, step=0.9), False, "overlap"),
        (replace(SMALL, photons=10), False, "dose"),
    ],
)
def test_a_hopeless_scan_is_unreliable_and_says_why(recipe, is_shuffled, cause):
    scan = simulated_scan(recipe, 5)
    positions = np.random.default_rng(0).permutation(scan.positions)
    operator = rough_probe(scan) | ({"positions": positions} if is_shuffled else {})
    result, error = solved(scan, **operator)
    assert (result.verdict, error > 0.5) == ("unreliable", True)
    assert cause in result.advice


def test_stuck_pixels_do_not_pass_for_a_quiet_detector():
    camera = Camera(gain=3.7, read_noise=2)
    readings = simulated_scan(replace(SMALL, photons=1e4, camera=camera), 6).exposure.readings
    stuck = np.where(np.random.default_rng(0).random((32, 32)) < 0.03, 60_000, readings)
    gains = []
    for frames in map(Frames.of, (readings, stuck.astype(np.float32))):
        gains.append(Detector(frames, frames.spread(64)).noise.gain * frames.unit)
    assert gains[1] == pytest.approx(gains[0], rel=0.4)
