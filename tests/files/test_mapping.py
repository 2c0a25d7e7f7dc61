"""Frames go from their file to the solver, and outliers to theirs, without a copy in memory."""

import tracemalloc
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import tifffile

from robustam.formats import mapped, pictures
from robustam.formats.base import Decoded, Upload
from robustam.problem import corrections
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import prepare
from robustam.problem.submission import read_submission
from robustam.schema.request import RecoverRequest
from robustam.settings import Limits
from robustam.store.arrays import load, stage
from robustam.store.results import read_bundle, write_bundle

FRAMES = np.random.default_rng(0).integers(0, 1000, (1600, 64, 64), np.uint16)
POSITIONS = np.mgrid[:40, :40].reshape(2, -1).T * 4


@contextmanager
def taking_less_than(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def cxi(folder, **storage):
    with h5py.File(folder / "scan.cxi", "w") as file:
        file.create_dataset("entry_1/data_1/data", data=FRAMES, **storage)


def virtual(folder):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for half in range(2):
        rows = slice(800 * half, 800 * half + 800)
        with h5py.File(folder / f"data_{half}.h5", "w") as file:
            file["data"] = FRAMES[rows]
        layout[rows] = h5py.VirtualSource(f"data_{half}.h5", "data", FRAMES[rows].shape)
    with h5py.File(folder / "master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)


def series(folder):
    for number, stack in enumerate(np.split(FRAMES, 100)):
        tifffile.imwrite(folder / f"line_{number}.tif", stack)


WRITERS = {
    "npy": lambda folder: np.save(folder / "scan.npy", FRAMES),
    "big-endian": lambda folder: np.save(folder / "scan.npy", FRAMES.astype(">u2")),
    "raw": lambda folder: FRAMES.tofile(folder / "scan.raw"),
    "cxi": cxi,
    "compressed": lambda folder: cxi(folder, chunks=(1, 64, 64), compression="lzf"),
    "virtual": virtual,
    "tiff": lambda folder: tifffile.imwrite(folder / "scan.tif", FRAMES),
    "series": series,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_frames_are_mapped_in_their_own_type(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(mapped, "LARGE_BYTES", 1 << 19)
    monkeypatch.setattr(corrections, "_ENTRIES_AT_ONCE", 1 << 17)
    WRITERS[kind](tmp_path)
    parts = {"intensities": [Upload(path, path.name) for path in tmp_path.iterdir()]}
    reading = {"dtype": "<u2", "shape": FRAMES.shape} if kind == "raw" else {}
    operator = {"type": "ptychography", "positions": POSITIONS.tolist()}
    body = {"operator": operator, "intensities": {"part": "intensities", **reading}}

    def stored_and_read():
        submission = read_submission(body, parts, Limits(), tmp_path)
        arrays = {name: load(*stage(a, tmp_path)) for name, a in submission.arrays.items()}
        problem = prepare(submission.request, Inputs(arrays), Limits()).problem
        return arrays["intensities"].values, problem.read(np.array([7, 1599]))

    stored_and_read()  # imports take memory too
    with taking_less_than(FRAMES.nbytes / 4):
        stored, some = stored_and_read()
    assert stored.dtype == np.uint16
    assert np.array_equal(stored, FRAMES)
    assert np.array_equal(some, FRAMES[[7, 1599]])


@pytest.mark.parametrize("dark", [np.full((64, 64), 2.5), FRAMES // 7], ids=["one", "for each"])
def test_corrections_are_made_a_few_frames_at_a_time(dark, tmp_path, monkeypatch):
    monkeypatch.setattr(corrections, "_ENTRIES_AT_ONCE", 1 << 17)
    flat, bad = np.random.default_rng(1).uniform(1, 2, (64, 64)), np.eye(64, dtype=bool)
    arrays = {"intensities": FRAMES, "positions": POSITIONS, "dark": dark, "flat": flat}
    arrays["bad_pixels"] = bad
    request = RecoverRequest.model_validate(
        {
            "operator": {"type": "ptychography", "positions": {"part": "positions"}},
            "crop": {"rows": [2, 62], "columns": [4, 64]},
            "bin": [2, 3],
        }
    )
    with taking_less_than(FRAMES.nbytes / 4):
        inputs = Inputs({name: Decoded(values, "npy") for name, values in arrays.items()})
        some = prepare(request, inputs, Limits()).problem.read(chosen := np.array([7, 1599]))
    gain = np.where(bad, np.nan, flat)[2:62, 4:]
    counts = 1.0 * FRAMES[chosen] - np.broadcast_to(dark, FRAMES.shape)[chosen]
    wanted = (counts[:, 2:62, 4:] * np.nanmean(gain) / gain).reshape(2, 30, 2, 20, 3).sum((2, 4))
    np.testing.assert_allclose(some, wanted, rtol=1e-5)


def test_a_picture_of_a_long_stack_reads_only_its_first_frames(monkeypatch):
    monkeypatch.setattr(pictures, "_MOST_PIXELS", 8 * 64 * 64)
    first = pictures.png_bytes(FRAMES[:8], 0, 1000, "gray")
    with taking_less_than(FRAMES.nbytes / 4):
        assert pictures.png_bytes(FRAMES.reshape(40, 40, 64, 64), 0, 1000, "gray") == first


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_outliers_are_stored_and_served_without_a_copy(axes, tmp_path):
    arrays = {"outliers": (FRAMES > 900).transpose(axes), "after": np.arange(3)}
    with taking_less_than(FRAMES.size / 2):
        with (tmp_path / "bundle").open("wb") as file:
            write_bundle(file, {}, arrays)
        found = read_bundle(tmp_path / "bundle", None)[1]
    assert all(np.array_equal(found[name], values) for name, values in arrays.items())
