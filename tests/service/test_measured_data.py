"""Public measurements, through HTTP and a real worker."""

import re

import h5py
import numpy as np
import pytest
from scipy import ndimage
from scipy.io import loadmat

from robustam import File
from robustam.simulate import measure, star_target
from solvers.operators.hadamard import HadamardOperator
from tests.support import ROOT, SCAN, code_blocks, error_of, public_data, run_beside


def corrupted(amplitudes, fraction, largest):
    """Half by 0, and half by 1 to 4 times the largest amplitude."""
    random = np.random.default_rng(21)
    draw = random.random(amplitudes.shape)
    replaced = np.where(draw < fraction / 2, 0, random.uniform(1, 4, amplitudes.shape) * largest)
    return np.where((draw < fraction) & np.isfinite(amplitudes), replaced, amplitudes)


@pytest.mark.parametrize(("modulations", "fraction", "least"), [(8, 0.2, 49), (4, 0.3, 48)])
def test_usps_digits(client, modulations, fraction, least):
    digits = np.loadtxt(public_data("measured/zip.test.gz"), max_rows=50)[:, 1:].reshape(-1, 16, 16)
    random, recovered = np.random.default_rng(20), 0
    for seed, digit in enumerate(digits, 300):
        amplitudes, _ = measure(
            HadamardOperator((16, 16), modulations=modulations, seed=seed), digit, random, fraction
        )
        operator = {"type": "hadamard", "shape": [16, 16], "modulations": modulations, "seed": seed}
        recovered += error_of(client.recover(operator, amplitudes).estimate, digit) < 1e-4
    assert recovered >= least


def correlations(estimates):
    authors = loadmat(public_data("measured/X_16f_64d_20N.mat"))["XkNorm"]
    return (
        np.abs(np.vecdot(estimates, authors))
        / np.linalg.norm(estimates, axis=1)
        / np.linalg.norm(authors, axis=1)
    )


def test_the_diffuser_file_as_uploaded(client):
    path = public_data("measured/matMeas.mat")
    operator = {"type": "matrix", "phases": File(path, dataset="A")}
    result = client.recover(operator, intensities=File(path, dataset="B"), batch_axis=1)
    assert correlations(result.estimate).min() >= 0.99
    assert (result.verdict, result.left_out) == ("noisy", 64)


def test_the_diffuser_with_a_fifth_replaced(client):
    file = loadmat(public_data("measured/matMeas.mat"))
    amplitudes = np.sqrt(file["B"])
    result = client.recover(
        np.exp(1j * file["A"]),
        corrupted(amplitudes, 0.2, np.nanmax(amplitudes, axis=0)),
        batch_axis=1,
    )
    assert (correlations(result.estimate) >= 0.99).sum() >= 60


@pytest.fixture(scope="module")
def coded():
    random = np.random.default_rng(22)
    image = (0.2 + star_target(256)) * np.exp(2j * star_target(256).T[::-1])
    masks = np.exp(2j * np.pi * random.random((8, 256, 256)))
    amplitudes = np.abs(np.fft.fftshift(np.fft.fft2(masks * image, norm="ortho"), axes=(1, 2)))
    return random, {"type": "coded-diffraction", "masks": masks}, image, amplitudes


def test_coded_diffraction_with_shuffled_outliers(client, coded):
    random, operator, image, amplitudes = coded
    shuffled = np.where(
        random.random(amplitudes.shape) < 0.2, random.permuted(amplitudes), amplitudes
    )
    assert error_of(client.recover(operator, shuffled).estimate, image) < 1e-6


def test_coded_diffraction_needs_no_mask(client, coded):
    random, operator, image, amplitudes = coded
    counts, bad = random.poisson(100 * amplitudes**2), np.zeros(amplitudes.shape, bool)
    bad[:, 120:130] = bad[:, :, 60:66] = bad[5] = True
    counts[bad] = 0
    blind, told = (
        client.recover(operator, intensities=counts, bad_pixels=mask) for mask in (None, bad)
    )
    assert error_of(blind.estimate, 10 * image) < 1.3 * error_of(told.estimate, 10 * image) < 0.1
    assert blind.bad_frames == [5]


FRAMES = "entry_1/instrument_1/detector_1/data"
WAVELENGTH, PIXEL, DISTANCE = 9.794912e-11, 178.659e-9, 3.63814e-3


@pytest.fixture(scope="module")
def scan():
    with (
        h5py.File(public_data(f"measured/{SCAN}")) as file,
        np.load(public_data("measured/p25_fitted.npz")) as fit,
    ):
        return np.sqrt(file[FRAMES][()]), fit["probe"], fit["positions"]


def residual(result, modes, amplitudes):
    """Of the fitted model, worked out anew."""
    frequencies = np.fft.fftfreq(100, PIXEL)
    transfer = np.exp(
        -1j * np.pi * WAVELENGTH * DISTANCE * (frequencies[:, None] ** 2 + frequencies**2)
    )
    image, places = result.estimate, result.positions[:, :, None, None] + np.indices((100, 100))
    windows = ndimage.map_coordinates(image, places.swapaxes(0, 1), mode="nearest")
    fields = np.fft.ifft2(transfer * np.fft.fft2(windows[:, None] * modes))
    light = result.frame_scales[:, None, None] * np.sum(np.abs(fields) ** 2, axis=1)
    misses = np.sqrt(light + result.background) - amplitudes
    return np.linalg.norm(misses) / np.linalg.norm(amplitudes)


def test_the_scan_with_its_fitted_probe_and_a_tenth_replaced(client, scan):
    amplitudes, probe, positions = scan
    propagation = {
        "type": "fresnel",
        "wavelength": WAVELENGTH,
        "pixel_size": PIXEL,
        "distance": DISTANCE,
    }
    operator = {
        "type": "ptychography",
        "probe": probe,
        "positions": positions,
        "propagation": propagation,
    }
    result = client.recover(operator, corrupted(amplitudes, 0.1, amplitudes.max()))
    assert residual(result, probe, amplitudes) <= 0.085


@pytest.mark.parametrize(("fraction", "most"), [(0, 0.09), (0.1, 0.095)])
def test_the_cxi_file_with_no_probe_as_the_docs_show_it(
    service, client, scan, tmp_path, fraction, most
):
    amplitudes = scan[0]
    (tmp_path / SCAN).write_bytes(public_data(f"measured/{SCAN}").read_bytes())
    if fraction:
        with h5py.File(tmp_path / SCAN, "a") as file:
            file[FRAMES][...] = np.rint(corrupted(amplitudes, fraction, amplitudes.max()) ** 2)
    (command,) = (code for _, code in code_blocks(ROOT / "docs/models.md") if SCAN in code)
    run_beside(service, tmp_path, "bash", "-ec", f"{command.strip()} --server {service.url}")
    result = client.result(next(iter(client.jobs()))["id"])
    assert residual(result, result.modes, amplitudes) <= most
    assert (result.verdict, result.left_out) == ("noisy", 5 * 200)
    assert result.found["focus_distance"] == pytest.approx(3.65e-3, rel=0.03)
    assert result.pixel_size == pytest.approx([PIXEL, PIXEL], rel=0.03)
    assert result.explained > 0.6


@pytest.mark.parametrize("focus", ["4.5 mm", "7.3 mm"])
def test_a_wrong_focus_is_not_trusted_and_the_right_one_is_named(client, focus):
    operator = {"type": "ptychography", "propagation": {"type": "fresnel", "focus_distance": focus}}
    result = client.recover(operator, intensities=public_data(f"measured/{SCAN}"))
    assert result.verdict == "unreliable"
    assert re.search(r"set focus_distance to 3\.[67]\d? mm", result.advice)
