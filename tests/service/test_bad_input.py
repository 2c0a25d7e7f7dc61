"""Bad input is refused with its cause and its mend."""

import json

import numpy as np
import pytest

from app.bodies import Body
from app.decoding import decode_dense_request
from robustam.settings import Limits
from tests.support import json_request, post, refusal, small_problem

P = small_problem()
MATRIX, B = P.matrix.tolist(), P.amplitudes.tolist()
HADAMARD = {"type": "hadamard", "shape": [4], "modulations": 30, "seed": 1}


def matrix(value, **more):
    return {"operator": {"type": "matrix", "matrix": value} | more}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"amplitudes": B[:-1]}, "amplitudes: The shape (119,) does not match"),
        ({"amplitudes": [B, B]}, '"batch_axis": 0'),
        ({"amplitudes": []}, "empty"),
        ({"amplitudes": 5}, "single number"),
        ({"amplitudes": None}, "No measurements"),
        ({"intensities": B}, "Both"),
        ({"amplitudes": [None] * 120}, "fewer measurements (0)"),
        ({"amplitudes": ["x", *B[1:]]}, "[0] is 'x'"),
        ({"amplitudes": [{}, *B[1:]]}, "not a number"),
        ({"amplitudes": [10**400, *B[1:]]}, "not a number"),
        ({"amplitudes": {"real": B, "imag": B}}, "complex"),
        ({"amplitudes": {"id": "nothing"}}, "no such array"),
        ({"amplitudes": {"part": "nothing"}}, 'no part named "nothing"'),
        ({"amplitudes": {"path": "/etc/passwd"}}, "not an array"),
        (matrix(MATRIX[:5]) | {"amplitudes": B[:5]}, "fewer measurements (5) than unknowns (12)"),
        (matrix([*MATRIX[:-1], [1, 2]]), "ragged: [119] has the shape (2,)"),
        (matrix(None), "exactly one"),
        (matrix([[]]), "not two dimensions"),
        (matrix(MATRIX, shape=[5, 5]), "operator.shape"),
        (matrix({"real": MATRIX, "imag": MATRIX[1:]}), "imaginary part"),
        (
            matrix({"real": MATRIX, "imag": MATRIX}) | {"options": {"inner_solver": "lp"}},
            "Use admm-lad or subgradient",
        ),
        ({"signal": "complex", "options": {"inner_solver": "admm-lp"}}, "cannot take complex data"),
        ({"signal": "complex", "options": {"method": "robust-phasemax"}}, "Use robust-am or"),
        ({"options": {"method": "median-rwf", "inner_solver": "lp"}}, "Only robust-am"),
        ({"options": {"inner_solver": "newton"}}, "'admm-lad', 'admm-lp', 'subgradient' or 'lp'"),
        ({"options": {"tolerence": 1}}, 'Did you mean "tolerance"'),
        ({"options": {"max_iterations": 0}}, "options.max_iterations"),
        ({"inner_solver": "lp"}, 'inside "options"'),
        ({"operator": {"type": "fourier"}}, "'hadamard'"),
        ({"operator": HADAMARD | {"seed": None}}, "not specified"),
        ({"operator": HADAMARD | {"shape": [2**31, 2**31]}}, "does not match"),
        (
            {"operator": {"type": "hadamard", "signs": [[0, 1, 1, 0]] * 30, "shape": [4]}},
            "2 * signs - 1",
        ),
        (
            {"operator": {"type": "ptychography", "probe": [[1, 1], [1, 1]]}},
            "positions are missing",
        ),
        (
            {"operator": {"type": "coded-diffraction", "propagation": {"type": "fresnel"}}},
            "operator.propagation.wavelength",
        ),
        ({"bad_pixels": [3, 17]}, "not a list of indices"),
        ({"bad_pixels": [1] * 120}, "once 120 are left out"),
        ({"initial_estimate": [1, 2]}, "initial_estimate"),
        ({"initial_estimate": [0] * 12}, "all zeros"),
        ({"batch_axis": 3}, "batch_axis"),
        ({"crop": {"rows": [0, 2], "columns": [0, 2]}}, "crop"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused_at_submission(http, change, expected):
    assert expected in refusal(http.post("/recover", json=json_request(P) | change))


@pytest.mark.parametrize(
    "body",
    [b"", b"[1]", b"{", b"\xff\xfe\x00", b'{"options": {"tolerance": NaN}}', b'{"\\ud800": 1}'],
)
def test_bodies_that_are_no_request(http, body):
    refusal(http.post("/recover", content=body))


@pytest.mark.parametrize("length", [0, 256])
def test_an_idempotency_key_of_the_wrong_length(http, length):
    response = http.post(
        "/recover", json=json_request(P), headers={"Idempotency-Key": "k" * length}
    )
    assert f"{length} characters" in refusal(response)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_sparse_matrix_is_decoded_apart_from_the_api_however_it_is_spelled(http, encoding):
    rows, columns = np.nonzero(P.matrix)
    lists = {
        "rows": rows.tolist(),
        "columns": columns.tolist(),
        "values": P.matrix.ravel().tolist(),
    }
    request = json_request(
        P, operator={"type": "matrix", "matrix": lists | {"shape": P.matrix.shape}}
    )
    text = json.dumps(request).replace("columns", "\\u0063olumns").encode(encoding)
    assert decode_dense_request(Body(text=text), Limits(), lambda fields: fields) is None
    job = http.post("/recover", content=text, headers={"Prefer": "wait=60"}).json()
    assert (job["verdict"], job["inputs"]["matrix"]["sparse"]) == ("exact", True)


def test_an_error_never_echoes_the_input(http):
    response = http.post("/recover", json=json_request(P, signal=MATRIX))
    assert len(refusal(response)) < 200


def test_parts_that_nothing_uses_and_cut_bodies(http):
    assert "amplitude: No field uses" in refusal(
        post(http, matrix=P.matrix, amplitudes=B, amplitude=B)
    )
    assert "write @A.csv" in refusal(post(http, matrix=b"A.csv", amplitudes=B))
    assert "both in the JSON and as a part" in refusal(post(http, json_request(P), amplitudes=B))
    cut = b'--x\r\nContent-Disposition: form-data; name="amplitudes"\r\n\r\n1 2 3'
    response = http.post(
        "/recover", content=cut, headers={"Content-Type": "multipart/form-data; boundary=x"}
    )
    assert "closing boundary" in refusal(response, 400)


def changed(row, column, value):
    copy = P.matrix.copy()
    copy[row, column] = value
    return copy


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (changed(7, 3, np.nan), "not finite (NaN, null or infinity) at row 7, column 3"),
        (changed(0, 0, np.inf), "at row 0, column 0"),
        (changed(slice(None), 4, 0), "column 4 is all zeros"),
        (changed(slice(None), 4, P.matrix[:, :3].sum(axis=1)), "12 columns have rank 11"),
        (np.zeros((120, 12)), "rank-deficient"),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"inner_solver": "lp", "refine": False}, {"method": "median-rwf"}]
)
def test_a_faulty_matrix_fails_its_job(http, values, expected, options):
    job = post(http, {"options": options}, matrix=values, amplitudes=P.amplitudes).json()
    assert (job["status"], job["result"], job["error"]["field"]) == (
        "failed",
        None,
        "operator.matrix",
    )
    assert expected in job["error"]["cause"]


def test_what_cannot_fit_in_memory_is_refused_with_the_alternatives(http):
    request = {
        "operator": HADAMARD | {"shape": [512, 512], "modulations": 4},
        "options": {"inner_solver": "lp"},
    }
    detail = refusal(post(http, request, amplitudes=np.ones((4, 2**18), np.float32)))
    assert "of memory" in detail
    assert "admm-lad or admm-lp or subgradient" in detail
