"""Binary formats, series of files, and files that point elsewhere."""

import gzip
import pickle

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import sparse
from scipy.io import savemat

from robustam import InputError
from tests.files.reading import read
from tests.files.samples import FRAME, SAMPLES, STACK, buffered, edf, hdf5, tiff, zipped
from tests.support import npy, refusal, upload, values_of


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_through_http(http, name):
    data, expected = SAMPLES[name]
    np.testing.assert_array_equal(values_of(http, ("misnamed.dat", data)), expected, strict=True)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name not in ("csv", "json")])
def test_a_file_cut_short_is_never_misread(http, name):
    data, expected = SAMPLES[name]
    for length in np.random.default_rng(0).integers(1, len(data), 8):
        response = upload(http, ("cut", data[:length]))
        if response.status_code == 201:  # only the end of a footer was lost
            np.testing.assert_array_equal(values_of(http, ("cut", data[:length])), expected)
        else:
            refusal(response, 413, 422)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_mutated_file_never_harms_the_service(http, name):
    random = np.random.default_rng(1)
    for _ in range(10):
        data = np.frombuffer(SAMPLES[name][0], np.uint8).copy()
        places = random.integers(
            min(len(data), random.choice([200, 3000])), size=random.integers(1, 6)
        )
        data[places] = random.choice([0, 1, 57, 127, 255], len(places))
        response = upload(http, ("mutated", data.tobytes()))
        assert response.status_code in (201, 413, 422), response.text
        assert "could not be decoded within" not in response.text


def test_several_parts_are_stacked_in_natural_order(http):
    parts = [(f"frame_{index}.tif.gz", gzip.compress(tiff(STACK[index]))) for index in range(11)]
    np.testing.assert_array_equal(values_of(http, *sorted(parts)), STACK)


def test_raw_binary(http):
    data = ("frames.raw", b"head" + STACK.astype(">u2").tobytes())
    np.testing.assert_array_equal(
        values_of(http, data, dtype=">u2", shape="11,6,9", offset="4"), STACK
    )
    assert "take 1188" in refusal(upload(http, data, dtype=">u2", shape="[11, 6, 9]"))
    assert "dtype" in refusal(upload(http, data))
    assert "dtype" in refusal(upload(http, data, dtype="O", shape="149"))


def test_a_stray_file_never_becomes_a_frame():
    members = {f"f{index}.tif": tiff(STACK[index]) for index in range(3)}
    clutter = {"__MACOSX/._f0.tif": "x", ".DS_Store": "x", "README.txt": "7 frames"}
    np.testing.assert_array_equal(read(zipped(members | clutter)).values, STACK[:3])
    with pytest.raises(InputError, match=r"dark\.tif does not belong"):
        read(zipped(members | {"dark.tif": tiff(FRAME)}))
    np.testing.assert_array_equal(
        read(zipped(members | {"dark.tif": "x"}), dataset="f*").values, STACK[:3]
    )
    with pytest.raises(InputError, match=r"f3\.tif has the shape \(9, 6\)"):
        read(zipped(members | {"f3.tif": tiff(FRAME.T)}))


def test_a_scan_in_several_cxi_files_keeps_its_positions_and_mask():
    def part(frames, bad, distance=1.0):
        detector = {"data": STACK[frames], "mask": FRAME.flat[bad] == FRAME, "distance": distance}
        datasets = {f"entry_1/instrument_1/detector_1/{name}": v for name, v in detector.items()}
        return hdf5(
            **datasets, **{"entry_1/data_1/translation": np.arange(33).reshape(11, 3)[frames]}
        )

    scan = read(("s1.cxi", part(slice(4), 0)), ("s2.cxi", part(slice(4, 11), 1)))
    assert scan.extras["translation"].ravel().tolist() == list(range(33))
    assert (scan.extras["mask"].sum(), scan.geometry) == (2, {"distance": 1})
    with pytest.raises(InputError, match="different geometries"):
        read(("s1.cxi", part(slice(4), 0)), ("s2.cxi", part(slice(4, 11), 1, distance=2.0)))


def test_odd_names_and_shapes(http):
    assert upload(http, ("a.json", b'{"a\\ud800": [1, 2, 3]}')).json()["shape"] == [3]
    assert "41 dimensions" in refusal(upload(http, ("a.npy", npy(np.ones([1] * 41)))))


@pytest.mark.parametrize("shape", [(40_000,), (2, 20_000), (300, 100)])
def test_large_json_downloads(http, shape):
    values = np.arange(np.prod(shape)).reshape(shape) * (1 + 2j)
    address = f"/arrays/{upload(http, ('a', npy(values))).json()['id']}/data?format=json"
    assert http.get(address).json() == {"real": values.real.tolist(), "imag": values.imag.tolist()}


def test_a_tiff_written_frame_by_frame():
    def write(buffer):
        with tifffile.TiffWriter(buffer) as writer:
            for frame in STACK:
                writer.write(frame)

    np.testing.assert_array_equal(read(buffered(write)).values, STACK)


def test_the_files_of_a_series_are_open_one_at_a_time(monkeypatch):
    opened, original = [], tifffile.TiffFile

    def counted(*arguments, **options):
        assert all(file.filehandle.closed for file in opened)
        opened.append(original(*arguments, **options))
        return opened[-1]

    files = [(f"{index}.tif", tiff(frame)) for index, frame in enumerate(STACK)]
    monkeypatch.setattr(tifffile, "TiffFile", counted)
    np.testing.assert_array_equal(read(*files).values, STACK)
    assert len(opened) == len(STACK)


def test_colour_is_refused_rather_than_mixed():
    with pytest.raises(InputError, match="colour"):
        read(buffered(lambda b: Image.fromarray(STACK[:3].T.astype("u1")).save(b, "PNG")))


def test_several_arrays_are_listed_with_their_shapes():
    with pytest.raises(InputError, match=r"frames \(11, 6, 9\), dark \(6, 9\)") as raised:
        read(hdf5(frames=STACK, dark=FRAME))
    assert raised.value.choices == ("frames", "dark")


def test_sparse_npz_stays_sparse_and_bad_indices_are_refused():
    matrix = sparse.random_array((30, 7), density=0.3, rng=0, format="csr")
    assert (read(buffered(lambda b: sparse.save_npz(b, matrix))).values != matrix).nnz == 0
    matrix.indices[0] = 10**6
    with pytest.raises(InputError, match="damaged"):
        read(buffered(lambda b: sparse.save_npz(b, matrix)))


def test_whole_doubles_stay_doubles():
    data = bytearray(buffered(lambda b: savemat(b, {"counts": np.array([[255, 3]], np.uint8)})))
    data[144] = 6  # the class double, over bytes: how MATLAB itself stores small whole numbers
    np.testing.assert_array_equal(read(bytes(data)).values, np.array([[255.0, 3.0]]), strict=True)


def linked_master(name):
    links = {
        f"entry/data/data_00000{i}": h5py.ExternalLink(f"{name}_{i}.h5", "/data") for i in (1, 2)
    }
    return hdf5(**links)


def virtual_master(name):
    def build(file):
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        layout[:4] = h5py.VirtualSource(f"{name}_1.h5", "data", (4, 6, 9))
        layout[4:] = h5py.VirtualSource(f"{name}_2.h5", "data", (7, 6, 9))[:7]
        file.create_virtual_dataset("entry/data/data", layout)

    return hdf5(build)


@pytest.mark.parametrize("master", [linked_master, virtual_master])
def test_a_master_file_with_its_data_files(http, master):
    files = {
        "m.h5": master("/beamline/run"),
        "run_2.h5": hdf5(data=STACK[4:]),
        "run_1.h5": hdf5(data=STACK[:4]),
    }
    np.testing.assert_array_equal(values_of(http, *files.items()), STACK)
    np.testing.assert_array_equal(values_of(http, ("all.zip", zipped(files))), STACK)
    del files["run_2.h5"]
    assert "run_2.h5 is missing" in refusal(upload(http, *files.items()))


def test_no_upload_can_read_another_path(http, tmp_path):
    for index, part in ((1, STACK[:4]), (2, STACK[4:])):
        (tmp_path / f"private_{index}.h5").write_bytes(hdf5(data=part))
    (raw := tmp_path / "private.raw").write_bytes(FRAME.tobytes())
    outside = h5py.ExternalLink(str(tmp_path / "private_1.h5"), "/")
    pointer = f"{{\nEDF_BinaryFileName = {raw} ;\nEDF_BinaryFilePosition = 0 ;\n".encode()
    for data, cause in [
        (linked_master(tmp_path / "private"), "is missing"),
        (virtual_master(tmp_path / "private"), "is missing"),
        (hdf5(**{"other": outside, "entry/data/data": h5py.SoftLink("/other/data")}), "is missing"),
        (
            hdf5(lambda f: f.create_dataset("d", (6, 9), "u2", external=str(raw))),
            "external storage",
        ),
        (pointer + edf(STACK[:1]).lstrip()[1:], "another file"),
    ]:
        assert cause in refusal(upload(http, ("upload", data)))


def test_names_in_a_zip_are_never_paths(http, tmp_path):
    target = tmp_path / "escaped.tif"
    np.testing.assert_array_equal(
        values_of(http, ("a.zip", zipped({"../" * 12 + str(target): tiff(FRAME)}))), FRAME
    )
    assert not target.exists()


def test_nothing_is_unpickled(http):
    objects = np.array([{}, []], dtype=object)
    assert "unpickled" in refusal(upload(http, ("a.npy", npy(objects))))
    assert "unpickled" in refusal(
        upload(http, ("a.npz", buffered(lambda b: np.savez(b, a=objects))))
    )
    assert "no format" in refusal(upload(http, ("a.pkl", pickle.dumps(FRAME))))


def test_a_dataset_that_was_never_written_is_not_zeros():
    with pytest.raises(InputError, match="never written"):
        read(hdf5(lambda f: f.create_dataset("frames", (4, 6, 9), "u2")))
