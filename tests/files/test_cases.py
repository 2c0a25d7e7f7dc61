"""Ordinary files of labs and peers, through the command line, alone and with the service."""

import json
import shlex

import h5py
import numpy as np
import pytest

import robustam
from robustam.cli import main
from tests.support import error_of, public_data, refusal, upload, values_of

PLAIN = "--intensities frames.npy --probe probe.npy --positions positions.npy"
GEOMETRY = "--energy 8keV --distance 2 m --pixel-size '172 um'"
FRAMES, POSITIONS = "--intensities frames.npy --probe probe.npy", "--positions positions.npy"
PIXEL = 56.3155e-9


@pytest.fixture(params=["local", "served"])
def recover(request, tmp_path, monkeypatch, capsys):
    """A few plain iterations: enough for any misreading to show in the estimate."""
    monkeypatch.chdir(public_data("cases"))
    server = (
        ["--server", request.getfixturevalue("service").url] if request.param == "served" else []
    )

    def run(arguments, solver="--no-refine --max-iterations 4", where=server):
        output = ["--json", "--no-picture", "-o", str(tmp_path / "x.npy"), *where]
        status = main(["recover", *shlex.split(f"{arguments} {solver}"), *output])
        printed = capsys.readouterr()
        if status == 2:
            return None, printed.err
        return np.load(tmp_path / "x.npy"), json.loads(printed.out)

    return run


@pytest.fixture(scope="module")
def plain_image():
    probe, positions, frames = (
        public_data(f"cases/{name}.npy") for name in ("probe", "positions", "frames")
    )
    operator = {"probe": probe, "positions": positions}
    return robustam.recover(operator, intensities=frames, refine=False, max_iterations=4).estimate


@pytest.mark.parametrize(
    "arguments",
    [
        *(
            f"{name} --probe probe.npy"
            for name in (
                "plain.cxi",
                "data_dark.cxi",
                "mask_has_signal.cxi",
                "data_4d.cxi",
                "energy_eV.cxi",
                "translation_um.cxi",
                "distance_mm.cxi",
                "translation_2col.cxi",
                "ptylab.hdf5",
                "scan.ptyd",
                "foldslice_dp.hdf5 foldslice_para.hdf5",
            )
        ),
        "plain.cxi --probe with_probe.cxi",
        "data_dark.cxi --probe probe.npy --dark data_dark.cxi",
        f"{FRAMES} --positions foldslice_para.hdf5",
        f"{FRAMES} --positions pos_metres.csv --positions-unit m {GEOMETRY}",
        f"{FRAMES} --positions pos_microns.csv {GEOMETRY}",
        f"{FRAMES} --positions xy.npz:y xy.npz:x",
        *(f"{FRAMES} --positions pos_{n}" for n in ("xy_header.csv", "index.csv", "xyz.csv")),
        f"{FRAMES} --positions pos_index.csv --position-columns 1 2",
        "--intensities frames_4d.npy --probe probe.npy --positions pos_grid.npy",
        *(
            f"--intensities {name} --probe probe.npy {POSITIONS}"
            for name in (
                "two_scans.h5:scan1 two_scans.h5:scan2",
                "frames_4d.npy",
                "chunks_appended.tif",
                "two_series.tif",
                "cell_frames.mat",
                "frames.fits",
            )
        ),
    ],
)
def test_the_same_scan(recover, plain_image, arguments):
    estimate, summary = recover(arguments)
    assert estimate is not None, summary
    assert error_of(estimate, plain_image) < 1e-3
    if not arguments.startswith("--") or GEOMETRY in arguments or "_para" in arguments:
        assert summary["pixel_size"] == pytest.approx([PIXEL, PIXEL], rel=1e-5)
    assert ("dark frame" in str(summary["warnings"])) == ("data_dark" in arguments)


def error_where_lit(estimate):
    light = np.zeros(estimate.shape)
    for row, column in np.load("positions.npy"):
        light[row : row + 32, column : column + 32] += np.abs(np.load("probe.npy")) ** 2
    lit = light > 0.2 * light.max()
    return error_of(estimate[lit], np.load("object.npy")[: len(lit), : lit.shape[1]][lit])


@pytest.mark.parametrize(
    ("arguments", "found", "note"),
    [
        ("data_dark.cxi --probe probe.npy", {"modes": 1}, "dark frame"),
        (f"frames.npy --probe probe_3modes.npy {POSITIONS}", {"modes": 3}, "no light"),
        (f"frames_off1.npy --probe probe.npy {POSITIONS}", {"beam_centre": [17, 16]}, "off centre"),
    ],
)
def test_that_scan_is_solved(recover, arguments, found, note):
    estimate, summary = recover(arguments, solver="")
    assert (summary["verdict"], error_where_lit(estimate) < 0.007) == ("noisy", True)
    assert {name: summary["found"][name] for name in found} == found
    assert note in str(summary["warnings"])


def test_frames_that_are_upside_down(recover):
    """Flipped positions explain them as well, so the image is the sample's mirror image."""
    estimate, summary = recover(f"frames_flipud.npy --probe probe.npy {POSITIONS}", solver="")
    assert (summary["verdict"], "flip_rows" in str(summary["warnings"])) == ("noisy", True)
    mirrored = [np.roll(estimate[::-1], shift, axis=0) for shift in (0, 1)]
    assert min(map(error_where_lit, mirrored)) < 0.02


def test_a_pixel_size_from_before_binning(recover):
    _, summary = recover("binned_pixel_stale.cxi --probe probe.npy", solver="")
    assert (summary["verdict"], "pixel size" in summary["advice"]) == ("unreliable", True)
    assert summary["found"]["scan_scale"] == pytest.approx([2, 2], abs=0.1)


def test_the_mask_of_an_eiger(recover, tmp_path):
    with h5py.File("eiger_master.h5") as file:
        np.save(tmp_path / "bad.npy", file["entry/instrument/detector/detectorSpecific/pixel_mask"])
    expected, _ = recover(f"{PLAIN} --bad-pixels {tmp_path}/bad.npy", where=[])
    for arguments in (
        f"eiger_master.h5 --probe probe.npy {POSITIONS}",
        f"{PLAIN} --bad-pixels eiger_master.h5",
    ):
        estimate, summary = recover(arguments)
        assert (summary["left_out"], error_of(estimate, expected) < 1e-6) == (64 * 56, True)


def test_electronvolts_and_joules_in_the_near_field(recover):
    first, second = (
        recover(f"near_{unit}.cxi --probe probe_near.npy --propagation fresnel")[0]
        for unit in ("eV", "J")
    )
    assert error_of(first, second) < 1e-6


@pytest.mark.parametrize(
    "files", ["octave_Ab.mat:A octave_b_dark.mat:b", "v4.mat b.npy", "A.npy b_pandas_nan.csv"]
)
def test_matrices(recover, files):
    assert error_of(recover(files, solver="")[0], np.array([3, -2, 1.5, 0.5])) < 1e-6


def test_a_raster_with_crop_and_bin(recover):
    flags = "--raster 7 8 --step 450 nm 900 nm --crop 8 24 8 24 --bin 2"
    estimate, summary = recover(f"frames.npy {flags} {GEOMETRY}")
    assert estimate.shape == (6 * 4 + 8, 7 * 8 + 8)
    assert summary["pixel_size"] == pytest.approx([2 * PIXEL] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "shape", "total", "missing"),
    [
        ("nexus_signal.nxs", (4, 8, 8), 2576, 0),
        ("nexus_default.nxs", (4, 8, 8), 1288, 0),
        ("ij_signed.tif", (56, 32, 32), 40_831_405, 0),
        ("grey_rgb_tifffile.tif", (32, 32), 10_843, 0),
        ("red_laser_tifffile.tif:red", (32, 32), 10_843, 0),
        ("animated.png", (5, 32, 32), 53_002, 0),
        ("octave_b_dark.mat:b", (60,), 327.993, 0),
        ("pos_first_cell_empty.csv", (25, 2), 270, 1),
        ("b_pandas_nan.csv", (60,), 324.483, 2),
        ("frame.bmp", (32, 32), 10_843, 0),
        ("green_only.png", (32, 32), 10_843, 0),
        ("merlin_4x2.mib", (8, 64, 256), 77, 0),
        ("ROI_Random_Scan_movie.mrc", (348, 16, 16), 104_477_835, 0),
        ("image01.jpg", (512, 512), 36_600_582, 0),
    ],
)
def test_what_is_read(http, capsys, name, shape, total, missing):
    file, _, dataset = name.partition(":")
    path = public_data(f"cases/{file}")
    values = values_of(http, path, dataset=dataset)
    assert main(["inspect", str(path.with_name(name)), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    expected = shape, pytest.approx(total, rel=1e-12), missing
    assert (values.shape, np.nansum(values, dtype=float), np.isnan(values).sum()) == expected
    assert (tuple(shown["shape"]), shown["sum"], shown["not finite"]) == expected
    assert ("JPEG loses detail" in str(shown)) == name.endswith(".jpg")


def test_what_needs_a_choice(http):
    assert "red, green or blue" in refusal(
        upload(http, public_data("cases/red_laser_tifffile.tif"))
    )
    assert upload(http, public_data("cases/octave_b_dark.mat")).json()["choices"] == ["b", "dark"]
    files = [public_data("cases/two_scans.h5")] * 2
    both = values_of(http, *files, datasets='["scan2", "scan1"]')
    np.testing.assert_array_equal(both, np.roll(np.load(public_data("cases/frames.npy")), 28, 0))
