"""Diffraction and ptychography, with the faults that detectors and scans have."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from robustam import InputError, recover
from robustam.simulate import star_target
from tests.support import error_of

SIDE = 33
NEAR = {"type": "fresnel", "wavelength": 5e-7, "pixel_size": 5e-6}


@pytest.fixture
def random():
    return np.random.default_rng(0)


def sample(random, side):
    return (0.5 + 0.5 * star_target(side)) * np.exp(
        5j * ndimage.gaussian_filter(random.standard_normal((side, side)), 3)
    )


def far_field(waves, size=None):
    return np.abs(np.fft.fftshift(np.fft.fft2(waves, size, norm="ortho"), axes=(-2, -1)))


def fresnel(waves, distance):
    frequencies = np.fft.fftfreq(waves.shape[-1], NEAR["pixel_size"])
    transfer = np.exp(
        -1j * np.pi * NEAR["wavelength"] * distance * (frequencies[:, None] ** 2 + frequencies**2)
    )
    return np.abs(np.fft.ifft2(transfer * np.fft.fft2(waves)))


def corrupted(random, amplitudes, fraction=0.1):
    return np.where(
        random.random(amplitudes.shape) < fraction, random.permuted(amplitudes), amplitudes
    )


@pytest.fixture
def coded(random):
    masks, image = np.exp(2j * np.pi * random.random((8, SIDE, SIDE))), sample(random, SIDE)
    return {"type": "coded-diffraction", "masks": masks}, image, far_field(masks * image)


def test_oversampling_at_an_odd_size(random, coded):
    operator, image, _ = coded
    amplitudes = corrupted(random, far_field(operator["masks"][:3] * image, (66, 66)))
    operator = operator | {
        "masks": operator["masks"][:3],
        "propagation": {"oversampling": 2},
    }
    assert error_of(recover(operator, amplitudes).estimate, image) < 1e-6


def test_one_dimensional_masks(random):
    masks, signal = np.exp(2j * np.pi * random.random((7, 101))), random.standard_normal(101)
    operator = {
        "type": "coded-diffraction",
        "masks": masks,
        "propagation": {"type": "far-field", "centered": False},
    }
    result = recover(operator, np.abs(np.fft.fft(masks * signal, norm="ortho")), signal="real")
    assert result.estimate.dtype == float
    assert error_of(result.estimate, signal) < 1e-6


def test_several_distances_with_no_mask(random):
    image, distances = sample(random, 48), [4e-4, 9e-4, 1.7e-3, 3e-3, 5e-3, 8e-3]
    amplitudes = corrupted(random, np.array([fresnel(image, z) for z in distances]))
    result = recover(
        {"type": "coded-diffraction", "propagation": NEAR | {"distance": distances}}, amplitudes
    )
    assert error_of(result.estimate, image) < 1e-6


@pytest.mark.parametrize(
    "operator", [{}, {"masks": np.ones((1, 8, 8))}, {"propagation": NEAR | {"distance": 1e-3}}]
)
def test_a_single_plain_pattern_is_outside_the_method(operator):
    with pytest.raises(InputError, match="single diffraction pattern with no modulation"):
        recover({"type": "coded-diffraction"} | operator, np.ones((8, 8)))


def test_frames_along_the_last_axis_are_reported(coded):
    operator, image, amplitudes = coded
    amplitudes[2, 5, 6] = 99
    result = recover(
        operator | {"masks": np.moveaxis(operator["masks"], 0, -1)}, np.moveaxis(amplitudes, 0, -1)
    )
    assert error_of(result.estimate, image) < 1e-6
    assert np.argwhere(result.outliers).tolist() == [[5, 6, 2]]
    assert any("last axis" in warning for warning in result.warnings)


def test_dark_flat_and_crop(random, coded):
    operator, image, amplitudes = coded
    gain, dark = random.uniform(0.5, 1.5, (40, 50)), random.uniform(5, 6, (40, 50))
    frames = np.pad(amplitudes**2, ((0, 0), (3, 4), (7, 10))) * gain + dark
    crop = {"rows": [3, 36], "columns": [7, 40]}
    result = recover(operator, intensities=frames, dark=dark, flat=gain, crop=crop)
    assert error_of(result.estimate, image * np.sqrt(gain[3:36, 7:40].mean())) < 1e-6
    assert error_of(recover(operator, intensities=amplitudes**2 + 7, dark=7).estimate, image) < 1e-6


def test_a_bad_pixel_of_the_flat_field_does_not_rescale_the_estimate(coded):
    operator, image, amplitudes = coded
    flat, bad = np.full((SIDE, SIDE), 1000, np.uint32), np.zeros((SIDE, SIDE), bool)
    flat[0, 0], flat[1, 1], bad[1, 1] = 2**32 - 1, 10**7, True
    assert (
        error_of(
            recover(operator, intensities=amplitudes**2, flat=flat, bad_pixels=bad).estimate, image
        )
        < 1e-6
    )


def test_a_dark_for_each_frame_of_a_batch(random, coded):
    operator, image, amplitudes = coded
    dark = random.random(amplitudes.shape)
    result = recover(operator, intensities=[amplitudes**2 + dark] * 2, dark=dark, batch_axis=0)
    assert error_of(result.estimate[1], image) < 1e-6


def test_hadamard_frames_as_matlab_keeps_them(random):
    signs, image, dark = (
        random.choice([-1, 1], (8, 8, 6)),
        random.standard_normal((8, 8)),
        random.random((8, 8)),
    )
    columns = (signs * image[:, :, None]).reshape(64, 6, order="F")
    frames = (
        np.abs(linalg.hadamard(64) @ columns / 8).reshape(8, 8, 6, order="F") + dark[:, :, None]
    )
    operator = {"type": "hadamard", "signs": signs, "order": "column-major"}
    assert error_of(recover(operator, frames, dark=dark).estimate, image) < 1e-6
    with pytest.raises(InputError, match=r"dark: The shape \(64,\) fits neither"):
        recover(operator, frames, dark=dark.ravel("F"))


def test_negative_counts_after_dark_subtraction(random, coded):
    operator, image, amplitudes = coded
    frames = amplitudes**2 + 0.03 * random.standard_normal(amplitudes.shape)
    assert (frames < 0).sum() > 100
    assert error_of(recover(operator, intensities=frames).estimate, image) < 0.05


@pytest.mark.parametrize(
    ("dtype", "mark"), [("u4", 2**32 - 1), ("u2", 65535), ("i4", -1), ("i4", -2), ("f4", np.nan)]
)
def test_gaps_are_left_out_and_counted(coded, dtype, mark):
    operator, image, amplitudes = coded
    frames = np.rint(2500 * amplitudes**2).astype(dtype)
    frames[:, 10:13] = mark
    result = recover(operator, intensities=frames)
    assert result.left_out == 8 * 3 * SIDE
    assert any(
        f"{8 * 3 * SIDE} of {frames.size} values were left out" in w for w in result.warnings
    )
    assert error_of(result.estimate, 50 * image) < 1e-3


def test_empty_and_runaway_frames_are_named(coded):
    operator, image, amplitudes = coded
    amplitudes[1], amplitudes[6] = 0, 40 * amplitudes[6]
    result = recover(operator, amplitudes)
    assert error_of(result.estimate, image) < 1e-6
    assert result.bad_frames == [1, 6]
    assert any("1, 6" in warning for warning in result.warnings)


def test_the_name_of_a_mask_settles_its_meaning(random, coded):
    operator, _, amplitudes = coded
    bad = random.random((SIDE, SIDE)) < 0.1
    assert recover(operator, amplitudes, bad_pixels=bad).left_out == 8 * bad.sum()
    assert recover(operator, amplitudes, good_pixels=~bad).left_out == 8 * bad.sum()
    most = recover(
        operator, amplitudes, bad_pixels=random.random((SIDE, SIDE)) < 0.55, max_iterations=3
    )
    assert any("send it as good_pixels" in warning for warning in most.warnings)


@pytest.fixture
def scan(random):
    radius = np.hypot(*np.mgrid[-16:16, -16:16])
    probe, image = (radius < 11) * np.exp(0.04j * radius**2), sample(random, 66)
    positions = np.mgrid[2:33:5, 2:33:5].reshape(2, -1).T + random.integers(-2, 3, (49, 2))
    amplitudes = far_field(np.array([probe * image[r : r + 32, c : c + 32] for r, c in positions]))
    operator = {"type": "ptychography", "probe": probe, "positions": positions, "shape": [66, 66]}
    return operator, image, amplitudes


def residual(result, operator, amplitudes):
    waves = [
        result.probe * result.estimate[r : r + 32, c : c + 32] for r, c in operator["positions"]
    ]
    return np.linalg.norm(far_field(np.array(waves)) - amplitudes) / np.linalg.norm(amplitudes)


def test_far_field_scan(random, scan):
    operator, image, amplitudes = scan
    result = recover(operator, corrupted(random, amplitudes))
    lit = result.coverage > 0.2
    assert error_of(result.estimate[lit], image[lit]) < 1e-5


@pytest.mark.parametrize("guess", ["blurred", None])
def test_fitting_the_probe(random, scan, guess):
    operator, _, amplitudes = scan
    probe = guess and ndimage.gaussian_filter(operator["probe"], 1)
    result = recover(
        operator | {"probe": probe, "refine_probe": True}, corrupted(random, amplitudes)
    )
    assert residual(result, operator, amplitudes) < (1e-4 if guess else 0.01)


def test_a_wrong_orientation_is_noticed_and_can_be_mended(scan):
    operator, image, amplitudes = scan
    swapped = operator | {"positions": operator["positions"][:, ::-1]}
    assert any(
        "apply swap_axes to" in w for w in recover(swapped, amplitudes, max_iterations=60).warnings
    )
    result = recover(swapped | {"swap_axes": True}, amplitudes)
    assert error_of(result.estimate[20:45, 20:45], image[20:45, 20:45]) < 1e-5
    assert not any("orientation" in warning for warning in result.warnings)
