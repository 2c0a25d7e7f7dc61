"""Single patterns, in two and three dimensions."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from benchmarks.patterns import judge, with_detector_faults
from robustam import InputError, recover
from robustam.cli import main
from robustam.simulate.detectors import Camera
from robustam.simulate.patterns import pattern_problem
from solvers.imaging.instrument import Task
from solvers.imaging.pattern.alignment import image_error, shifted
from solvers.imaging.pattern.model import SinglePattern
from solvers.options import Options
from solvers.runtime.monitor import Monitor, Observer
from solvers.solve import ImagingProblem, solve_imaging
from tests.support import public_data

PATTERN = {"type": "single-pattern"}
CELL = pattern_problem((48, 54), "cell", photons=1e7, seed=1)


@pytest.fixture(scope="module")
def cell():
    return recover(**CELL.request())


def test_the_error_is_blind_only_to_what_a_pattern_cannot_see():
    image = pattern_problem((33, 32), "phase").signal
    twin = np.fft.ifftn(shifted(np.fft.fftn(image).conj(), np.array([3.3, -7.6])))
    assert image_error(3j * twin, image) < 0.01
    assert image_error(image.conj(), image) > 0.3


def test_a_cell_needs_no_support(cell):
    error = image_error(cell.estimate, CELL.signal)
    assert cell.verdict == "noisy"
    assert error < 0.04
    assert error / 3 < cell.expected_error < 3 * error
    assert cell.trace[-1]["error"] == pytest.approx(error, abs=0.01)
    assert cell.found["centre"] == [24, 27]
    assert cell.explained > 0.95
    assert 1 <= cell.resolution["pixels"] < 1.5
    assert cell.support.sum() < 1.5 * CELL.support.sum()
    fitted = np.abs(np.fft.fftshift(np.fft.fft2(cell.estimate, norm="ortho"))) ** 2
    assert fitted.sum() == pytest.approx(CELL.intensities.sum(), rel=0.01)


def test_faults_a_moved_centre_and_other_units_do_little_harm(cell):
    faulty = with_detector_faults(CELL.intensities, gap=1)
    geometry = {"wavelength": "1 nm", "distance": 0.54, "pixel_size": "10 um"}
    result = recover(
        PATTERN | {"propagation": geometry}, intensities=np.roll(faulty, (5, -3), (0, 1)) * 1e-9
    )
    assert result.verdict == "noisy"
    assert image_error(result.estimate, CELL.signal) < 1.5 * image_error(cell.estimate, CELL.signal)
    assert result.found["centre"] == [29, 24]
    assert result.pixel_size == pytest.approx([1.125e-6, 1e-6])
    assert np.roll(result.outliers, (-5, 3), (0, 1))[faulty > 3 * CELL.intensities + 50].all()


def test_faint_speckles_get_their_phases_despite_faults():
    """Without the faults the error is 0.0046, and with one speckle's phase wrong 0.02."""
    problem = pattern_problem((96, 96), "cluster", photons=1e7, seed=1000)
    result = recover(PATTERN, intensities=with_detector_faults(problem.intensities, 1000))
    assert image_error(result.estimate, problem.signal) < 0.007


def test_a_strained_crystal_with_its_frames_last():
    problem = pattern_problem((26, 24, 28), "crystal", photons=1e7, oversampling=2.8)
    frames = problem.intensities.copy()
    frames[9], frames[:, 5, 7] = 0, 1e5
    result = recover(PATTERN, intensities=np.moveaxis(frames, 0, -1), frame_axis=-1)
    assert result.verdict == "noisy"
    assert image_error(result.estimate, np.moveaxis(problem.signal, 0, -1)) < 0.1
    assert result.bad_frames == [9]
    assert result.outliers[5, 7].all()


def test_a_support_places_the_estimate_and_no_noise_is_exact():
    problem = pattern_problem((40, 40), "cluster", photons=np.inf)
    support = np.roll(problem.support, 9, 0)
    result = recover(PATTERN, intensities=problem.intensities, support=support, nonnegative=True)
    assert result.verdict == "exact"
    assert result.estimate.dtype == float
    assert np.abs(result.estimate - np.roll(problem.signal, 9, 0)).max() < 1e-4


@pytest.mark.parametrize("kind", ["undersampled", "noise"])
def test_hopeless_patterns_are_unreliable(kind):
    intensities = pattern_problem((32, 32), "phase", oversampling=1).intensities
    if kind == "noise":
        intensities = np.random.default_rng(0).exponential(100, (32, 32)).round()
    result = recover(PATTERN, intensities=intensities)
    assert result.verdict == "unreliable"
    assert result.advice


def test_a_dim_cluster_that_loses_its_faint_part_is_not_trusted():
    verdict, error = judge(recover, 1044)
    assert verdict == "unreliable" or error < 0.2


def test_a_stop_keeps_the_preview():
    previews = []

    def stop_in_the_second_group(entry, solve):
        if entry["iteration"] == 33:
            previews.append(solve.estimate())
            solve.stop()

    result = recover(PATTERN, intensities=CELL.intensities, callback=stop_in_the_second_group)
    assert (result.verdict, result.converged, len(result.trace)) == ("unreliable", False, 33)
    assert image_error(result.estimate, previews[0]) < 0.01
    assert image_error(result.estimate, CELL.signal) < 0.25


def test_shares_and_checkpoints_change_nothing(cell):
    class Keeper(Observer):
        def wants_checkpoint(self):
            return True

        def on_checkpoint(self, checkpoint):
            self.last = checkpoint

    def task():
        return Task(problem.read, problem.options, Monitor(600, Observer()))

    problem = ImagingProblem(SinglePattern(CELL.signal.shape), CELL.intensities[None].__getitem__)
    solve_imaging(replace(problem, options=Options(max_iterations=35)), keeper := Keeper())
    resumed = solve_imaging(problem, resume=keeper.last)
    assert len(resumed.trace) == len(cell.trace) + 5
    np.testing.assert_array_equal(resumed.picture.estimate, cell.estimate)

    first, second, joining = tasks = task(), task(), task()
    for each in tasks:
        each.monitor.begin(1000, None, None)
    shares = [SinglePattern(CELL.signal.shape).work_on(*of) for of in ((1, second), (0, first))]
    joining.shares = shares[::-1]
    np.testing.assert_array_equal(problem.instrument.reconstruct(joining).estimate, cell.estimate)
    assert len(joining.monitor.trace) == len(cell.trace) - 60


@pytest.mark.parametrize(
    ("operator", "fields", "named"),
    [
        ({}, {"intensities": np.ones(64)}, "intensities"),
        ({}, {"intensities": np.ones((3, 32, 32))}, "intensities"),
        ({}, {"intensities": np.full((32, 32), np.nan)}, "intensities"),
        ({}, {"support": np.ones((54, 48))}, "support"),
        ({"support_radius": 9}, {"support": CELL.support}, "operator.support_radius"),
        ({"propagation": {"type": "fresnel"}}, {}, "operator.propagation"),
        ({}, {"method": "median-rwf"}, "options"),
    ],
)
def test_bad_requests(operator, fields, named):
    with pytest.raises(InputError) as caught:
        recover(PATTERN | operator, **{"intensities": CELL.intensities} | fields)
    assert caught.value.field == named


def test_a_hawk_file_gives_its_mask_and_says_that_it_holds_amplitudes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = pattern_problem((48, 48), camera=Camera(beamstop=2))
    hidden = np.hypot(*(np.mgrid[:48, :48] - 24)) < 2
    with h5py.File("image.h5", "w") as file:
        file["real"] = np.fft.ifftshift(np.sqrt(problem.intensities) + 99 * hidden)[..., None]
        file["mask"] = np.fft.ifftshift(~hidden)[..., None].astype(np.int32)
        file.update({"scaled": [1.0], "shifted": [1.0], "phased": [0.0]})
    assert (
        main(["recover", "image.h5", "--support-radius", "9", "--nonnegative", "--no-picture"]) == 0
    )
    assert image_error(np.load("estimate.npy"), problem.signal) < 0.05


def test_the_measured_ring():
    path = public_data("imaging/ring.h5")
    result = recover(PATTERN | {"support_radius": 12}, intensities=path, nonnegative=True)
    radii = np.hypot(*(np.mgrid[:98, :98] - 49))
    assert result.verdict == "noisy"
    assert image_error(result.estimate, (radii > 5) & (radii < 10.2)) < 0.3
