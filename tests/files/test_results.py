"""Results as files: what other programs find in them, and what we read back."""

import io
import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import loadmat

import robustam
from robustam import InputError, Result
from robustam.cli import main
from tests.files.scans import FRAMES, GEOMETRY, POSITIONS, PROBE, prepared
from tests.support import error_of, refusal

WHOLE = ("h5", "cxi", "npz", "mat")
SCAN = {"type": "ptychography", "positions": POSITIONS, "propagation": GEOMETRY}


@pytest.fixture(scope="module")
def scan(client):
    return client.recover(SCAN | {"modes": 2}, intensities=FRAMES, max_iterations=8)


@pytest.fixture(scope="module")
def volume(scan):
    values = np.random.default_rng(0).standard_normal((3, 4, 5, 2)) @ [1, 1j]
    summary = scan.summary() | {"pixel_size": [30e-9, 20e-9, 10e-9]}
    return Result.from_summary(
        summary, estimate=values, outliers=values.real > 1, support=values.real > 0
    )


def assert_same(loaded, result):
    assert json.loads(json.dumps(loaded.summary())) == json.loads(json.dumps(result.summary()))
    assert (loaded.request, loaded.job_id) == (result.request, result.job_id)
    assert loaded.arrays().keys() == result.arrays().keys()
    for name, values in result.arrays().items():
        np.testing.assert_array_equal(getattr(loaded, name), values, strict=True)


@pytest.mark.parametrize("suffix", WHOLE)
def test_what_was_saved_or_downloaded_loads(client, scan, volume, tmp_path, suffix):
    path = tmp_path / f"result.{suffix}"
    batch = robustam.recover(np.vander(np.arange(9) / 9, 2), np.ones((1, 9)), batch_axis=0)
    for result in (scan, volume, batch):
        result.save(path)
        assert_same(Result.load(path), result)
    path.write_bytes(client.download(scan.job_id, "estimate", suffix))
    assert_same(replace(Result.load(path), request=scan.request), scan)


def test_what_cannot_be_loaded(scan, tmp_path):
    scan.save(tmp_path / "a.npy")
    scan.save(path := tmp_path / "a.h5")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:5000])
    np.savez(tmp_path / "a.npz", estimate=scan.estimate)
    for name in ("a.npy", "cut.h5", "a.npz"):
        with pytest.raises(InputError, match="no whole result"):
            Result.load(tmp_path / name)
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="newer"):
        Result.load(path)


def test_nexus(volume, tmp_path):
    volume.save(tmp_path / "a.nxs")
    with h5py.File(tmp_path / "a.nxs") as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        assert (entry.attrs["NX_class"], data.attrs["NX_class"]) == ("NXentry", "NXdata")
        np.testing.assert_allclose(data[data.attrs["signal"]], np.angle(volume.estimate), 1e-6)
        for name, side, step in zip(data.attrs["axes"], (3, 4, 5), volume.pixel_size, strict=True):
            np.testing.assert_allclose(data[name], step * np.arange(side))
            assert data[name].attrs["units"] == "m"
        np.testing.assert_allclose(
            entry["estimate_magnitude/magnitude"], abs(volume.estimate), 1e-6
        )


def test_cxi(scan, volume, tmp_path):
    volume.save(tmp_path / "a.cxi")
    scan.save(tmp_path / "b.cxi")
    with h5py.File(tmp_path / "a.cxi") as file, h5py.File(tmp_path / "b.cxi") as other:
        np.testing.assert_array_equal(file["entry_1/data_1/data"], volume.estimate)
        np.testing.assert_allclose(file["entry_1/image_1/image_size"], [50e-9, 80e-9, 90e-9])
        np.testing.assert_array_equal(file["entry_1/image_1/mask"], 0x10000 * volume.support)
        np.testing.assert_array_equal(other["entry_1/image_2/data"], scan.probe)


def test_matlab_and_numpy_find_each_array_by_its_name(scan, tmp_path):
    for name, load in (
        ("a.mat", loadmat),
        ("a.npz", lambda path: np.load(io.BytesIO(path.read_bytes()))),
    ):
        scan.save(tmp_path / name)
        found = load(tmp_path / name)
        for field in ("estimate", "probe", "modes", "positions", "coverage"):
            np.testing.assert_array_equal(found[field], getattr(scan, field))
        assert found["pixel_size"].ravel().tolist() == scan.pixel_size


def imagej(content):
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        steps = [1 / count for count in file.pages[0].resolution]
        return file.series[0].axes, file.asarray(), steps, file.imagej_metadata


def test_tiffs_for_fiji(http, client, scan, volume, tmp_path):
    volume.save(tmp_path / "a.tif", "imagej")
    axes, values, steps, said = imagej((tmp_path / "a.tif").read_bytes())
    assert (axes, values.dtype, said["unit"]) == ("ZCYX", np.float32, "nm")
    assert [*steps, said["spacing"]] == pytest.approx([10, 20, 30])
    np.testing.assert_allclose(values[:, 0] * np.exp(1j * values[:, 1]), volume.estimate, 1e-6)
    for name, query, shape in (("probe", "", (2, 32, 32)), ("estimate", "&view=phase", (48, 42))):
        _, values, steps, _ = imagej(
            http.get(f"/jobs/{scan.job_id}/{name}?format=imagej{query}").content
        )
        assert (values.shape, steps) == (shape, pytest.approx(np.multiply(scan.pixel_size, 1e9)))
    plain = http.get(f"/jobs/{scan.job_id}/estimate", headers={"Accept": "image/tiff"}).content
    np.testing.assert_array_equal(tifffile.imread(io.BytesIO(plain)), scan.estimate)
    refusal(http.get(f"/jobs/{scan.job_id}/trace?format=imagej"))
    with pytest.raises(InputError, match="beyond single"):
        replace(volume, estimate=1e-60 * volume.estimate).save(tmp_path / "a.tif", "imagej")


def test_the_command_line_writes_the_same(service, scan, tmp_path, capsys):
    fetch = ["jobs", "fetch", scan.job_id, "--server", service.url, "--no-picture", "-o"]
    main([*fetch, str(tmp_path / "a.cxi")])
    assert_same(Result.load(tmp_path / "a.cxi"), scan)
    main([*fetch, str(tmp_path / "a.tif")])
    assert "--format imagej" in capsys.readouterr().err
    main([*fetch, str(tmp_path / "a.tif"), "--format", "imagej"])
    assert imagej((tmp_path / "a.tif").read_bytes())[0] == "CYX"


@pytest.mark.parametrize("suffix", WHOLE)
def test_each_field_takes_its_own_array_from_a_result(scan, tmp_path, suffix):
    positions = POSITIONS + 0.25
    replace(scan, positions=positions).save(path := tmp_path / f"result.{suffix}")
    operator = SCAN | {"probe": path, "positions": path}
    fields = {"intensities": FRAMES, "initial_estimate": path, "bad_pixels": path}
    problem = prepared(tmp_path, operator, **fields).problem
    np.testing.assert_array_equal(problem.start, scan.estimate)
    np.testing.assert_array_equal(problem.instrument.probe, scan.modes)
    np.testing.assert_array_equal(problem.instrument.positions, positions)


def test_a_start_follows_positions_that_were_corrected_past_its_edge(scan, tmp_path):
    positions = POSITIONS + np.linspace([-2, 0], [1, 0], len(POSITIONS))
    replace(scan, positions=positions).save(path := tmp_path / "result.h5")
    operator = SCAN | {"positions": path}
    start = prepared(tmp_path, operator, intensities=FRAMES, initial_estimate=path).problem.start
    np.testing.assert_allclose(start[2:-1], scan.estimate, atol=1e-5)


def test_a_result_starts_another_job(client, tmp_path):
    scan = client.recover(SCAN | {"probe": PROBE, "refine_probe": True}, intensities=FRAMES)
    cut = replace(scan, positions=scan.positions - [1, 0], estimate=scan.estimate[1:])
    cut.save(path := tmp_path / "result.h5")
    uploaded = client.upload(path)
    operator = SCAN | {"probe": uploaded, "positions": uploaded}
    again = client.recover(operator, intensities=FRAMES, initial_estimate=path, max_iterations=1)
    lit = scan.coverage > 0.2
    assert error_of(again.estimate[lit], scan.estimate[lit]) < 0.05
