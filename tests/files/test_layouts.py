"""Whole scans, in the layouts of the programs and standards that labs use."""

import io

import h5py
import numpy as np
import pytest

import robustam
from robustam import File, InputError
from robustam.formats.hdf5_links import Files
from tests.files.layouts import (
    LAYOUTS,
    METRES,
    TRANSLATION,
    cxi,
    eiger,
    ptylab,
    ptypy,
    saved,
    tree,
)
from tests.files.reading import read
from tests.files.samples import hdf5
from tests.files.scans import FRAMES, PIXEL, POSITIONS, PROBE, assert_is_the_scan, prepared
from tests.support import error_of, post, refusal, upload

BRIEF = {"refine": False, "max_iterations": 4}
BAD = np.random.default_rng(0).random((32, 32)) < 0.05
DARK = np.random.default_rng(1).integers(0, 50, (32, 32), np.uint16)


@pytest.fixture(scope="module")
def plain_image():
    operator = {"type": "ptychography", "probe": PROBE, "positions": POSITIONS}
    return robustam.recover(operator, intensities=FRAMES, **BRIEF).estimate


@pytest.mark.parametrize("name", LAYOUTS)
def test_one_scan_in_every_layout(client, tmp_path, plain_image, name):
    path = saved(LAYOUTS[name], tmp_path)
    assert_is_the_scan(prepared(tmp_path, path))
    result = client.recover({"probe": PROBE}, intensities=path, **BRIEF)
    assert error_of(result.estimate, plain_image) < 1e-4
    assert result.pixel_size == pytest.approx([PIXEL, PIXEL], rel=1e-6)
    assert any(note.startswith("Used from the file") for note in result.warnings)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_damaged_layout_is_refused_or_whole(tmp_path, name):
    random, files = np.random.default_rng(2), LAYOUTS[name]
    for victim in list(files)[:2]:
        cut = files[victim][: random.integers(1, len(files[victim]) - 8)]
        with pytest.raises(InputError):
            prepared(tmp_path, saved(files | {victim: cut}, tmp_path))


@pytest.mark.parametrize("name", ["cxi", "nexus", "ptylab", "ptypy", "ptychodus", "py4dstem"])
def test_a_mutated_layout_never_harms_the_service(http, name):
    random = np.random.default_rng(3)
    for _ in range(4):
        *others, (victim, data) = LAYOUTS[name].items()
        data = np.frombuffer(data, np.uint8).copy()
        data[random.integers(min(len(data), 6000), size=12)] = random.choice([0, 1, 127, 255], 12)
        response = upload(http, *others, (victim, data.tobytes()))
        assert response.status_code in (201, 413, 422), response.text


@pytest.mark.parametrize(
    "name", ["cxi", "nexus", "eiger", "ptylab", "fold_slice", "ptychodus", "py4dstem", "ptypy"]
)
def test_no_dataset_of_a_layout_is_loaded_before_its_size_is_checked(tmp_path, name):
    files, refusals = LAYOUTS[name], []
    for victim in list(files)[:2]:
        with h5py.File(io.BytesIO(files[victim])) as file:
            file.visit((paths := []).append)
            paths = [path for path in paths if isinstance(file[path], h5py.Dataset)]
        for path in paths[:3] + paths[3:][-6:]:
            with h5py.File(buffer := io.BytesIO(files[victim]), "r+") as file:
                attributes = dict(file.pop(path).attrs)
                huge = file.create_dataset(path, (1 << 36, 32, 32), "f8", chunks=(1, 32, 32))
                huge[0] = 1
                huge.attrs.update(attributes)
            try:
                prepared(tmp_path, saved(files | {victim: buffer.getvalue()}, tmp_path))
            except InputError as error:
                refusals.append(str(error))
    assert any("over the limit" in text for text in refusals)
    assert [text for text in refusals if "more memory" in text] == []


def test_a_scan_needs_no_request_whether_sent_or_stored(http):
    data, options = cxi(data=FRAMES + DARK, data_dark=DARK, illumination=PROBE), {"options": BRIEF}
    info = upload(http, ("a.cxi", data)).json()
    assert (info["layout"], info["holds"]) == ("cxi", ["dark", "probe", "translation"])
    assert info["axes"] == ["frame", "row", "column"]
    stored = {"id": info["id"]}
    sent = post(http, options, intensities=data).json()["result"]
    assert (
        post(http, options | {"intensities": stored}).json()["result"]["estimate"]
        == sent["estimate"]
    )
    parts = {
        "operator": {"probe": stored, "positions": stored, "refine_probe": True},
        "dark": stored,
    }
    apart = post(http, options | parts, intensities=FRAMES + DARK).json()["result"]
    assert (apart["estimate"], apart["pixel_size"]) == (sent["estimate"], sent["pixel_size"])
    assert 'sent as "intensities"' in refusal(post(http, amplitudes=data))
    assert "no scan positions" in refusal(post(http, intensities=FRAMES))


def test_the_request_overrides_the_file_and_both_are_reported(tmp_path):
    wrong = cxi(distance=1, data_dark=DARK, mask=BAD, translation=TRANSLATION * 1e6)
    operator = {"propagation": {"distance": "2 m"}, "positions_unit": "um"}
    path = saved({"a.cxi": wrong}, tmp_path)
    job = prepared(tmp_path, operator, intensities=path, dark=0, ignore=["mask"])
    assert_is_the_scan(job)
    assert job.notes[-2:] == [
        "Used from the file: wavelength 0.15498 nm, pixel size 172 um, positions.",
        "In the file, but not used: distance 1 m (the request gives its own), dark frame (the "
        "request gives its own), mask (as requested).",
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"distance": 2000}, "distance 2000 m (not plausible)"),
        ({"energy": 8}, "without the wavelength"),
        ({"translation": TRANSLATION * 1e6}, "positions_unit"),
        ({"translation": (TRANSLATION, "steps")}, "steps, which is no length"),
    ],
)
def test_what_is_absurd_in_a_file_is_named(tmp_path, change, words):
    with pytest.raises(InputError) as raised:
        prepared(tmp_path, saved({"a.cxi": cxi(**change)}, tmp_path))
    assert words in str(raised.value)


@pytest.mark.parametrize(
    "files",
    [
        {"a.cxi": cxi(mask=np.where(BAD, 0x1200, 0x11000))},
        eiger(**{"detectorSpecific/pixel_mask": np.where(BAD, 0x100, 1 << 31).astype("u4")}),
        ptypy(weights=np.broadcast_to(~BAD, FRAMES.shape)),
    ],
    ids=["cxi", "eiger", "ptypy"],
)
def test_each_layout_has_its_own_bits_for_bad_pixels(tmp_path, files):
    path, expected = saved(files, tmp_path), np.where(BAD, np.nan, FRAMES)
    assert_is_the_scan(prepared(tmp_path, path), frames=expected)
    for field in ("bad_pixels", "good_pixels"):  # a master needs no data files for this
        job = prepared(tmp_path, {"positions": POSITIONS}, intensities=FRAMES, **{field: path})
        assert_is_the_scan(job, None, expected)


def test_saturation_and_flat_fields(tmp_path):
    job = prepared(tmp_path, saved(eiger(saturation_value=900), tmp_path))
    assert_is_the_scan(job, frames=np.where(FRAMES >= 900, np.inf, FRAMES))
    gain = np.tile([0.8, 1.2], (32, 16))
    factors = {"detectorSpecific/flatfield": 1 / gain}
    for files, expected in [
        ({"a.cxi": cxi(data=FRAMES * gain + DARK, data_dark=DARK, data_white=gain + DARK)}, FRAMES),
        ({"a.cxi": cxi(data_white=FRAMES[0])}, FRAMES),  # the bare beam, which is no gain
        (eiger(**factors, flatfield_correction_applied=0), FRAMES / gain),
        (eiger(**factors, flatfield_correction_applied=1), FRAMES),
    ]:
        assert_is_the_scan(prepared(tmp_path, saved(files, tmp_path)), frames=expected)


def test_the_parts_of_a_scan_keep_their_own_dark_frames(tmp_path):
    files = {
        f"{n}.cxi": cxi(
            data=FRAMES[rows] + n * DARK, data_dark=n * DARK, translation=TRANSLATION[rows]
        )
        for n, rows in ((1, slice(12)), (2, slice(12, 30)))
    }
    saved(files, tmp_path)
    assert_is_the_scan(prepared(tmp_path, File(*(tmp_path / name for name in files))))


def test_a_file_can_state_the_near_field(http, tmp_path):
    path = saved(ptypy(propagation="nearfield"), tmp_path)
    job = prepared(tmp_path, {"positions": POSITIONS}, intensities=path)
    assert job.pixel_size == [172e-6, 172e-6]
    request = {"intensities": {"id": upload(http, path).json()["id"]}, "options": BRIEF}
    answer = post(http, request, positions=POSITIONS).json()
    assert answer["result"]["pixel_size"] == job.pixel_size


def test_ptylab_for_fourier_ptychography():
    scan = read(ptylab(zo=None, zled=[0.06], magnification=[4], NA=[0.1], encoder=METRES.T))
    np.testing.assert_array_equal(scan.extras["leds"], METRES)
    stated = [scan.geometry[n] for n in ("led_distance", "magnification", "numerical_aperture")]
    assert (stated, list(scan.extras)) == ([0.06, 4, 0.1], ["leds"])


def test_nexus_marks_its_data_in_three_ways():
    arrays = {"entry/data/data": FRAMES, "entry/data/best": FRAMES[:2], "entry/more/it": FRAMES[:3]}
    signals = {"entry/data": {"signal": "best"}, "entry/more": {"signal": "it"}}
    assert read(tree(arrays)).dataset == "entry/data/data"
    assert read(tree(arrays, signals)).dataset == "entry/data/best"
    assert read(tree(arrays, signals | {"entry": {"default": "more"}})).dataset == "entry/more/it"
    assert read(tree({"a/b": FRAMES, "a/c": FRAMES}, {"a/c": {"signal": 1}})).dataset == "a/c"


@pytest.mark.parametrize("sources", [1, 2])
def test_a_virtual_dataset_costs_the_same_for_any_number_of_mappings(monkeypatch, sources):
    def build(file):
        layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
        parts = [file.create_dataset(f"{n}", data=FRAMES[n::sources]) for n in range(sources)]
        for index in range(len(FRAMES)):
            layout[index] = h5py.VirtualSource(parts[index % sources])[index // sources]
        file.create_virtual_dataset("entry/data/data", layout)

    data, calls = hdf5(build), []

    def counting(original):
        return lambda *arguments: calls.append(original.__name__) or original(*arguments)

    monkeypatch.setattr(Files, "read", counting(Files.read))
    monkeypatch.setattr(h5py.Dataset, "virtual_sources", counting(h5py.Dataset.virtual_sources))
    np.testing.assert_array_equal(read(data).values, FRAMES)
    assert (calls.count("read"), calls.count("virtual_sources")) == (1 + sources, 1)


@pytest.mark.parametrize("piece", ["entry/data/data_{:06}", "chunks/{}/data"])
def test_the_look_ups_grow_in_proportion_to_the_chunks(monkeypatch, piece):
    resolve, counts = Files.resolve, []

    def counted(*arguments):
        counts[-1] += 1
        return resolve(*arguments)

    monkeypatch.setattr(Files, "resolve", counted)
    for chunks in (10, 40):
        counts.append(0)
        pieces = {piece.format(index): FRAMES[:1] for index in range(chunks)}
        assert len(read(tree(pieces | {"meta/energy": 8})).values) == chunks
    assert counts[1] <= 4 * counts[0]
