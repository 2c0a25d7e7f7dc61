"""The MATLAB files of Zheng's LED microscopes."""

import numpy as np
import pytest
from scipy.io import savemat

from tests.files.scans import intensities_of, prepared

AMPLITUDES = np.random.default_rng(0).uniform(1, 9, (32, 32, 9)).astype(np.float32)
LACKING = {
    "type": "fourier-ptychography",
    "numerical_aperture": 0.1,
    "pixel_size": "1.8 um",
    "leds": {"count": 3, "pitch": "4 mm", "distance": "90 mm", "order": "spiral"},
}


@pytest.fixture
def job_of(tmp_path):
    def job_of(operator=LACKING, aberration=0, **fields):
        numbers = {"wlength": 532e-9, "z": 1e-5, "xint": -2.7, "yint": 0.9, "theta": 0}
        path = tmp_path / "smear.mat"
        savemat(path, {"imlow_HDR": AMPLITUDES, "aberration": aberration, **numbers})
        return prepared(tmp_path, operator, intensities=path, **fields)

    return job_of


def test_the_file_gives_what_it_holds(job_of):
    job = job_of()
    view = job.problem.instrument.view
    assert (view.lens.wavelength, view.defocus, view.pupil) == (532e-9, 1e-5, None)
    np.testing.assert_allclose(view.sines[0], [0.01, -0.03], rtol=1e-3)
    np.testing.assert_allclose(
        intensities_of(job)[0], AMPLITUDES.transpose(2, 0, 1).ravel() ** 2, rtol=1e-5
    )


def test_the_request_overrules_it(job_of):
    operator = LACKING | {"defocus": 0, "leds": LACKING["leds"] | {"offset": [0, 0]}}
    view = job_of(operator).problem.instrument.view
    assert (view.defocus, *view.sines[0]) == (0, 0, 0)


def test_its_aberration_is_the_first_pupil(job_of):
    pupil = np.exp(0.05j * np.arange(32)) * np.ones((32, 1))
    view = job_of(aberration=pupil).problem.instrument.view
    np.testing.assert_allclose(view.pupil[16, 12:20], pupil[16, 12:20])
    assert job_of(aberration=pupil, ignore=["pupil"]).problem.instrument.view.pupil is None
