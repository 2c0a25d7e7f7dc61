"""Units, positions, scan axes, cropping and binning in a request for a scan."""

import numpy as np
import pytest

from robustam import InputError
from robustam.formats.base import Decoded
from robustam.schema.units import ENERGY, LENGTH, electron_wavelength
from robustam.store.arrays import StoredArray, load, stage
from solvers.operators.ptychography import PtychographyOperator
from tests.files.scans import (
    FRAMES,
    GEOMETRY,
    GRID,
    PIXEL,
    POSITIONS,
    PROBE,
    SAMPLE,
    WAVELENGTH,
    assert_is_the_scan,
    intensities_of,
    prepared,
)

SCAN = {"type": "ptychography", "probe": PROBE, "positions": POSITIONS, "propagation": GEOMETRY}
BY_ROWS = FRAMES.reshape(5, 6, 32, 32)


@pytest.mark.parametrize(
    ("text", "metres"),
    [
        ("3.65 mm", 3.65e-3),
        ("172\u00b5m", 172e-6),
        ("172 \u03bcm", 172e-6),
        ("2 microns", 2e-6),
        ("1.5 \u212b", 1.5e-10),
        ("1.5 Angstroms", 1.5e-10),
        ("5 nanometres", 5e-9),
        ("-1e-3", -1e-3),
    ],
)
def test_lengths(text, metres):
    assert LENGTH.parse(text) == metres


def test_energies_and_electrons():
    assert [ENERGY.parse(text) for text in ("8 keV", "8KEV", "2 MeV", "2 meV")] == [
        8e3,
        8e3,
        2e6,
        2e-3,
    ]
    with pytest.raises(ValueError, match="no energy"):
        ENERGY.parse("2 mev")
    assert electron_wavelength(200e3) == pytest.approx(2.5079e-12, rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"positions": POSITIONS * PIXEL - 3e-3, "positions_unit": "m"},
        {"positions": POSITIONS * PIXEL * 1e10, "positions_unit": "angstrom"},
        {"positions": GRID},
        {"positions": np.moveaxis(GRID, -1, 0)},
        {"positions": POSITIONS[None]},
        {"positions": np.c_[range(30), POSITIONS[:, ::-1]], "position_columns": [2, 1]},
        {"positions": None, "raster": {"shape": [5, 6], "step": [4, 2]}},
        {"positions": None, "raster": {"shape": [5, 6], "step": [4 * PIXEL, 2 * PIXEL]}},
        {
            "positions": None,
            "raster": {"shape": [5, 6], "step": [f"{4e9 * PIXEL} nm", f"{2e6 * PIXEL} um"]},
        },
        {"propagation": {"wavelength": WAVELENGTH, "angular_pixel_size": "86 urad"}},
    ],
)
@pytest.mark.parametrize("frames", [FRAMES, BY_ROWS], ids=["list", "grid"])
def test_ways_to_give_the_positions_and_geometry(tmp_path, change, frames):
    assert_is_the_scan(prepared(tmp_path, SCAN | change, intensities=frames))


@pytest.mark.parametrize(
    "frames",
    [
        FRAMES[None],
        FRAMES[:, None],
        FRAMES[..., None],
        BY_ROWS[:, :, None],
        BY_ROWS.transpose(2, 3, 0, 1),
        FRAMES.transpose(1, 2, 0)[None],
    ],
    ids=lambda frames: str(frames.shape),
)
@pytest.mark.parametrize("probe", [PROBE, None], ids=["probe", "none"])
def test_scan_axes_and_axes_of_length_1(tmp_path, frames, probe):
    dark = np.stack([np.full((32, 32), level) for level in (6, 7, 90)])
    job = prepared(tmp_path, SCAN | {"probe": probe}, intensities=frames + 7, dark=dark)
    assert_is_the_scan(job)
    np.testing.assert_allclose(job.arrangement.restored(intensities_of(job)), frames)


def test_a_raster_takes_its_shape_from_the_frames_and_can_snake(tmp_path):
    raster = {"positions": None, "raster": {"step": [4, 2], "snake": True}}
    positions = prepared(
        tmp_path, SCAN | raster, intensities=BY_ROWS
    ).problem.instrument.operator.positions
    assert positions[4:8].tolist() == [[0, 8], [0, 10], [4, 10], [4, 8]]


@pytest.mark.parametrize(
    ("header", "columns", "change"),
    [
        ("x,y", POSITIONS[:, ::-1], {}),
        ("x,y", POSITIONS[:, ::-1], {"swap_axes": True}),
        ("x,y", POSITIONS, {"position_columns": ["x", "y"]}),
        ("frame,posX,posY,z", np.c_[range(30), POSITIONS[:, ::-1], range(30)], {}),
        ("a,b", POSITIONS, {}),
    ],
)
def test_columns_by_name(tmp_path, header, columns, change):
    np.savetxt(path := tmp_path / "p.csv", columns, delimiter=",", header=header, comments="")
    assert_is_the_scan(prepared(tmp_path, SCAN | {"positions": path} | change, intensities=FRAMES))


@pytest.mark.parametrize("unit", ["pixel", "m"])
def test_the_operator_gets_fractional_positions(tmp_path, monkeypatch, unit):
    given, build = [], PtychographyOperator.__init__

    def noting(self, probe, positions, *rest, **named):
        given.append(positions)
        build(self, probe, positions, *rest, **named)

    monkeypatch.setattr(PtychographyOperator, "__init__", noting)
    change = {
        "positions": POSITIONS * (1.1 * PIXEL if unit == "m" else 1.1),
        "positions_unit": unit,
    }
    prepared(tmp_path, SCAN | change, intensities=FRAMES)
    np.testing.assert_allclose(given[0], POSITIONS * 1.1)


def test_a_counter_is_no_coordinate(tmp_path):
    (path := tmp_path / "p.csv").write_text(
        "frame,x\n" + "".join(f"{n},{n % 6}\n" for n in range(30))
    )
    with pytest.raises(InputError, match="only for frame and x"):
        prepared(tmp_path, SCAN | {"positions": path}, intensities=FRAMES)


def test_coordinates_in_files_of_their_own(tmp_path):
    np.save(tmp_path / "y.npy", POSITIONS[:, 0])
    np.save(tmp_path / "x.npy", POSITIONS[:, 1])
    files = [tmp_path / "y.npy", tmp_path / "x.npy"]
    assert_is_the_scan(prepared(tmp_path, SCAN | {"positions": files}, intensities=FRAMES))


def test_columns_stored_by_the_first_version_keep_their_meaning():
    stored, contents = stage(Decoded(POSITIONS, columns=["x", "y"]), None)
    assert load(stored, contents).columns == ["x", "y"]
    released = StoredArray.model_validate_json(stored.model_dump_json(exclude={"version"}))
    assert load(released, contents).columns is None


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"propagation": GEOMETRY | {"distance": 2000}}, "distance", '"2000 mm"'),
        ({"propagation": GEOMETRY | {"pixel_size": 172}}, "pixel_size", '"172 um"'),
        ({"propagation": GEOMETRY | {"energy": 1.28e-15}}, "energy", "not plausible"),
        ({"propagation": GEOMETRY | {"distance": "2 keV"}}, "distance", "no length"),
        ({"propagation": GEOMETRY | {"voltage": "80 kV"}}, "propagation", "only one"),
        ({"propagation": {"energy": 8e3}, "positions_unit": "nm"}, "propagation", "distance and"),
        ({"positions": POSITIONS * PIXEL}, "positions", "positions_unit"),
        ({"positions_unit": "m"}, "positions", "span 16 m"),
        ({"positions": np.ones((30, 3))}, "positions", "position_columns"),
        ({"positions": GRID.reshape(6, 5, 2)}, "positions", "grid of (6, 5)"),
        ({"positions": None, "raster": {"shape": [6, 5], "step": 2}}, "shape", "(5, 6)"),
        ({"positions": None, "raster": {"step": ["2 nm", 2]}}, "raster", "both steps"),
        ({"raster": {"step": 2}}, "raster", "one of the two"),
    ],
)
def test_what_is_absurd_is_questioned_by_name(tmp_path, change, field, words):
    with pytest.raises(InputError) as raised:
        prepared(tmp_path, SCAN | change, intensities=BY_ROWS)
    assert raised.value.field.endswith(field)
    assert words in str(raised.value)


def test_near_field_lengths_in_any_one_unit_are_only_questioned(tmp_path):
    near = {"type": "fresnel", "wavelength": 0.5, "distance": 20, "pixel_size": 2}
    job = prepared(tmp_path, SCAN | {"propagation": near}, intensities=FRAMES, bin=2)
    assert job.pixel_size == [4, 4]
    assert job.problem.instrument.operator.probe.shape == (16, 16)
    assert any('"0.5 nm"' in note for note in job.notes)


def test_bins_sum_intensities_and_inherit_marks(tmp_path):
    bad = np.zeros((32, 32))
    bad[3, 5] = 1
    for given in ({"intensities": FRAMES}, {"amplitudes": np.sqrt(FRAMES, dtype=float)}):
        job = prepared(tmp_path, SCAN, **given, bin=[2, 4], bad_pixels=bad)
        expected = FRAMES.reshape(30, 16, 2, 8, 4).sum(axis=(2, 4), dtype=float)
        expected[:, 1, 1] = np.nan
        np.testing.assert_allclose(intensities_of(job)[0], expected.ravel())


@pytest.mark.parametrize(
    ("fields", "coarser", "first"),
    [
        ({"bin": 2}, 1, 8),
        ({"crop": {"rows": [8, 24], "columns": [8, 24]}}, 2, 0),
        ({"crop": {"rows": [7, 23], "columns": [9, 25]}, "bin": 2}, 2, 4),
    ],
)
def test_the_geometry_and_the_probe_follow_crop_and_bin(tmp_path, fields, coarser, first):
    """The true sample, on the new pixels, still explains the frames."""
    job = prepared(tmp_path, SCAN, intensities=FRAMES, **fields)
    operator, amplitudes = job.problem.instrument.operator, np.sqrt(intensities_of(job))
    np.testing.assert_allclose(job.pixel_size, PIXEL * coarser)
    np.testing.assert_allclose(operator.positions, POSITIONS / coarser)
    sample = SAMPLE[::coarser, ::coarser][first:, first:]
    sample = sample[: operator.signal_shape[0], : operator.signal_shape[1]]
    predicted = np.abs(operator.forward(sample.reshape(1, -1)))
    assert np.linalg.norm(predicted - amplitudes) < 0.1 * np.linalg.norm(amplitudes)
