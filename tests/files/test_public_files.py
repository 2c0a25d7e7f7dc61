"""Files that instruments and other programs wrote, through HTTP."""

import io

import numpy as np
import pytest
from scipy import sparse

from tests.support import public_data, refusal, upload, values_of


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "total"),
    [
        ("minimal.cxi", (50, 100), "float64", 245.810104),
        ("imagej_stack.tif", (5, 512, 512), "uint16", 656_438_033),
        ("in16c_010001.cbf", (619, 487), "int32", 1_870_204),
        ("face.edf", (456, 123), "float32", 10_034),
        ("small_roi.spe", (638, 705), "uint16", 610_495_928),
        ("short.lvm", (10, 2), "float64", 6.917138 + 12.138708),
    ],
)
def test_known_by_content_alone(http, name, shape, dtype, total):
    values = values_of(http, ("nameless", public_data(f"formats/{name}").read_bytes()))
    assert (values.shape, values.dtype.name) == (shape, dtype)
    assert values.sum(dtype=float) == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab(http, version):
    values = values_of(http, public_data(f"formats/complex_{version}.mat"))
    assert values.tolist() == [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]
    path = public_data(f"formats/sparse_{version}.mat")
    assert "sparse_eye (20, 20)" in refusal(upload(http, path))
    assert values_of(http, path, dataset="sparse_complex").sum() == 24 + 24j
    np.testing.assert_array_equal(
        values_of(http, path, dataset="sparse_logical"), np.eye(5, dtype=bool)
    )
    assert values_of(http, path, dataset="sparse_zeros").tolist() == np.zeros((20, 20)).tolist()
    assert values_of(http, path, dataset="sparse_empty").shape == (0, 0)
    info = upload(http, path, dataset="sparse_eye").json()
    kept = sparse.load_npz(io.BytesIO(http.get(f"/arrays/{info['id']}/data?format=npz").content))
    assert (info["sparse"], kept.nnz, kept.shape) == (True, 20, (20, 20))


def test_both_matlab_versions_agree_on_an_asymmetric_matrix(http):
    old, new = (
        values_of(http, public_data(f"formats/sparse_{v}.mat"), dataset="sparse_random")
        for v in ("v7", "v7.3")
    )
    np.testing.assert_array_equal(old, new)
    assert (old != old.T).any()


def test_bitshuffle(http):
    values = values_of(http, public_data("formats/bitshuffle.h5"))
    gaps = values == 2**32 - 1
    assert (values.shape, gaps.sum(), values[~gaps].sum()) == (
        (1, 2167, 2070),
        251_302,
        168_427_642,
    )


def test_a_master_file_alone_names_its_data_file(http):
    assert "Therm_6_2_000001.h5 is missing" in refusal(
        upload(http, public_data("formats/Therm_6_2.nxs"))
    )


def test_oscilloscope_columns_by_name(http):
    path = public_data("formats/DS1054Z-A.csv")
    assert upload(http, path).json()["columns"] == ["X", "CH1", "CH2", "CH3", "CH4"]
    for name, total in {"CH1": 3884, "CH2": 1282.56, "CH3": 1734.4, "CH4": 1796.4}.items():
        column = values_of(http, path, dataset=name)
        assert (column.shape, column.sum()) == ((1200,), pytest.approx(total))
