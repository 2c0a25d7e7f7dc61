"""Recovery through HTTP and a real worker."""

import json

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from robustam.simulate import gaussian_problem, measure, star_target
from solvers.operators.hadamard import HadamardOperator
from tests.files.samples import buffered
from tests.support import PAPER, PAPER_MODELS, error_of, json_request, loaded, post, small_problem

INNER_SOLVERS = ("admm-lad", "admm-lp", "subgradient", "lp")
both_algorithms = pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])


@both_algorithms
@pytest.mark.parametrize("model", PAPER_MODELS)
@pytest.mark.parametrize("inner_solver", INNER_SOLVERS)
def test_each_inner_solver_recovers(client, inner_solver, model, options):
    p = gaussian_problem(50, 500, 0.2, model, seed=11)
    result = client.recover(p.matrix, p.amplitudes, inner_solver=inner_solver, options=options)
    assert (result.verdict, result.converged) == ("exact", True)
    assert error_of(result.estimate, p.signal) < 1e-6


@pytest.mark.parametrize("model", PAPER_MODELS)
@pytest.mark.parametrize("inner_solver", INNER_SOLVERS)
def test_each_inner_solver_reaches_the_objective_of_highs(client, inner_solver, model):
    p = gaussian_problem(50, 500, 0.2, model, noise=0.05, seed=12)
    start = p.signal + 0.5 * np.random.default_rng(0).standard_normal(50)
    target, identity = np.sign(p.matrix @ start) * p.amplitudes, np.eye(500)
    bounds = [(None, None)] * 50 + [(0, None)] * 1000
    best = linprog(
        np.r_[np.zeros(50), np.ones(1000)],
        A_eq=np.hstack([p.matrix, identity, -identity]),
        b_eq=target,
        bounds=bounds,
    )
    options = {
        "refine": False,
        "max_iterations": 1,
        "inner_tolerance": 1e-6,
        "inner_solver": inner_solver,
    }
    estimate = client.recover(
        p.matrix, p.amplitudes, initial_estimate=start, options=options
    ).estimate
    gap_at_start = np.abs(p.matrix @ start - target).sum() - best.fun
    assert np.abs(p.matrix @ estimate - target).sum() - best.fun < 1e-5 * gap_at_start


@both_algorithms
@pytest.mark.parametrize("model", ["zero", "cauchy"])
def test_the_papers_case(client, model, options):
    p = gaussian_problem(1000, 10_000, 0.3, model, seed=13)
    result = client.recover(p.matrix, p.amplitudes, options=options)
    assert error_of(result.estimate, p.signal) < 1e-6
    assert sum(entry["inner_iterations"] for entry in result.trace) <= 150


@pytest.mark.parametrize("inner_solver", INNER_SOLVERS)
def test_each_inner_solver_takes_hadamard_operators(client, inner_solver):
    image = star_target(7)[:, 1:]
    spec = {
        "type": "hadamard",
        "shape": [7, 6],
        "modulations": 8,
        "seed": 3,
        "ordering": "sequency",
        "order": "column-major",
    }
    operator = HadamardOperator(
        (7, 6), modulations=8, seed=3, ordering="sequency", column_major=True
    )
    amplitudes, outliers = measure(operator, image, np.random.default_rng(0), 0.15, "cauchy")
    result = client.recover(spec, amplitudes, inner_solver=inner_solver, options=PAPER)
    assert result.estimate.shape == (7, 6)
    assert error_of(result.estimate, image) < 1e-6
    np.testing.assert_array_equal(result.outliers, outliers)


def test_a_large_image_comes_by_link(http):
    image = star_target(512)
    amplitudes, _ = measure(
        HadamardOperator((512, 512), modulations=8, seed=7),
        image,
        np.random.default_rng(0),
        0.25,
        "shuffle",
    )
    spec = {"type": "hadamard", "shape": [512, 512], "modulations": 8, "seed": 7}
    job = post(http, {"operator": spec}, amplitudes=amplitudes).json()
    assert job["result"]["estimate"] is None
    assert np.abs(loaded(http.get(job["links"]["estimate"])) - image).max() < 1e-6


def test_downloaded_signs_are_those_of_the_seed(http, client):
    signs = loaded(http.get("/hadamard/signs?size=30&modulations=8&seed=5"))
    signal = np.random.default_rng(0).standard_normal(30)
    amplitudes = np.abs(HadamardOperator((30,), signs=signs).forward(signal[None])).reshape(8, 32)
    seeded = client.recover(
        {"type": "hadamard", "shape": [30], "modulations": 8, "seed": 5}, amplitudes
    )
    explicit = client.recover({"type": "hadamard", "shape": [30], "signs": signs}, amplitudes.T)
    np.testing.assert_array_equal(seeded.estimate, explicit.estimate)
    np.testing.assert_array_equal(loaded(http.get(f"/jobs/{seeded.job_id}/signs")), signs)
    assert error_of(seeded.estimate, signal) < 1e-6


@both_algorithms
@pytest.mark.parametrize("inner_solver", ["admm-lad", "subgradient"])
@pytest.mark.parametrize("signal", ["complex", "real"])
def test_complex_matrices(client, inner_solver, signal, options):
    p = gaussian_problem(20, 300, is_complex=True, seed=14)
    truth = p.signal if signal == "complex" else p.signal.real
    amplitudes = np.abs(p.matrix @ truth) * (np.arange(300) % 7 > 0)
    result = client.recover(
        p.matrix, amplitudes, signal=signal, inner_solver=inner_solver, options=options
    )
    assert result.estimate.dtype == truth.dtype
    assert error_of(result.estimate, truth) < 1e-6


@both_algorithms
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("of_matrix", "of_amplitudes"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e40, 1e-40)]
)
def test_scaling_only_scales_the_answer(client, of_matrix, of_amplitudes, noise, options):
    p = gaussian_problem(30, 300, 0.2, "cauchy", noise=noise, seed=15)
    plain = client.recover(p.matrix, p.amplitudes, options=options)
    scaled = client.recover(of_matrix * p.matrix, of_amplitudes * p.amplitudes, options=options)
    np.testing.assert_allclose(
        scaled.estimate * of_matrix / of_amplitudes, plain.estimate, atol=1e-5
    )
    assert (scaled.verdict, scaled.outlier_fraction) == (plain.verdict, plain.outlier_fraction)


def test_every_way_of_sending_gives_the_same_answer(http, client):
    p, wait = small_problem(), {"Prefer": "wait=60"}
    archive = buffered(lambda b: np.savez(b, A=p.matrix, b=p.amplitudes))
    both = {
        "operator": {"type": "matrix", "matrix": {"part": "f", "dataset": "A"}},
        "amplitudes": {"part": "f", "dataset": "b"},
    }
    stored = {"operator": {"type": "matrix", "matrix": {"id": client.upload(p.matrix)["id"]}}}
    csv = "\n".join(map(repr, p.amplitudes.tolist())).replace(".", ",").encode("utf-16")
    responses = [
        http.post("/recover", json=json_request(p), headers=wait),
        http.post("/recover", json=json_request(p, reference=p.signal.tolist()), headers=wait),
        http.post(
            "/recover", content=json.dumps(json_request(p)).encode("utf-8-sig"), headers=wait
        ),
        post(http, matrix=p.matrix, amplitudes=p.amplitudes[:, None]),
        post(http, matrix=p.matrix, amplitudes=csv),
        post(http, both, f=archive),
        post(http, stored, amplitudes=p.amplitudes),
    ]
    estimates = [response.json()["result"]["estimate"] for response in responses]
    assert all(estimate == estimates[0] for estimate in estimates)
    assert error_of(estimates[0], p.signal) < 1e-6


def test_null_and_bad_pixels_mean_not_measured(http):
    p = gaussian_problem(12, 120, 0.6, "uniform")
    nulls = [None if bad else value**2 for value, bad in zip(p.amplitudes, p.outliers, strict=True)]
    for fields in ({"amplitudes": None, "intensities": nulls}, {"bad_pixels": p.outliers.tolist()}):
        result = http.post(
            "/recover", json=json_request(p, options=PAPER, **fields), headers={"Prefer": "wait=60"}
        ).json()["result"]
        assert (result["left_out"], result["outlier_fraction"]) == (72, 0)
        assert error_of(result["estimate"], p.signal) < 1e-6


@both_algorithms
def test_absurd_values_are_just_outliers(client, options):
    p = small_problem()
    p.amplitudes[:6] = [1e308, -1e308, np.inf, -np.inf, 1e-320, 1e39]
    assert (
        error_of(client.recover(p.matrix, p.amplitudes, options=options).estimate, p.signal) < 1e-6
    )


def test_the_users_start_is_used_and_sets_the_sign(client):
    p = gaussian_problem(50, 150, 0.1, "shuffle")
    for sign in (1, -1):
        result = client.recover(
            p.matrix, p.amplitudes, initial_estimate=sign * (p.signal + 0.02), refine=False
        )
        np.testing.assert_allclose(result.estimate, sign * p.signal, atol=1e-5)


def test_a_transposed_matrix_is_settled_and_reported(client):
    p = small_problem()
    result = client.recover(p.matrix.T, p.amplitudes)
    assert error_of(result.estimate, p.signal) < 1e-6
    assert "transposed" in result.warnings[0]


def test_sparse_matrices(http, client):
    p = gaussian_problem(30, 400, seed=16)
    matrix = sparse.coo_array(p.matrix * (np.random.default_rng(0).random((400, 30)) < 0.3))
    amplitudes = np.abs(matrix @ p.signal) * (np.arange(400) % 9 > 0)
    inline = {
        "shape": [400, 30],
        "rows": matrix.row.tolist(),
        "columns": matrix.col.tolist(),
        "values": matrix.data.tolist(),
    }
    job = post(
        http, {"operator": {"type": "matrix", "matrix": inline}}, amplitudes=amplitudes
    ).json()
    assert job["inputs"]["matrix"]["sparse"]
    assert error_of(job["result"]["estimate"], p.signal) < 1e-6
    assert error_of(client.recover(matrix, amplitudes).estimate, p.signal) < 1e-6


def test_a_batch_gives_its_worst_verdict_and_each_ones_own(client):
    p = small_problem()
    columns = np.stack([p.amplitudes, 1e5 * p.amplitudes, np.full(120, np.nan)], axis=1)
    result = client.recover(p.matrix, columns, batch_axis=1)
    assert (result.estimate.shape, result.outliers.shape) == ((3, 12), (120, 3))
    assert [report["verdict"] for report in result.problems] == ["exact", "exact", "unreliable"]
    assert result.verdict == "unreliable"
    assert error_of(result.estimate[1], 1e5 * p.signal) < 1e-6


def test_a_large_batch_spreads_over_the_workers(service, client):
    random = np.random.default_rng(17)
    matrix, signals = random.standard_normal((2000, 20)), random.standard_normal((900, 20))
    result = client.recover(
        matrix, np.abs(matrix @ signals.T) * (random.random((2000, 900)) > 0.2), batch_axis=1
    )
    assert max(map(error_of, result.estimate, signals)) < 1e-6
    assert client.job(result.job_id)["parts_done"] == 4
    lines = [
        json.loads(line) for line in service.log.read_text().splitlines() if result.job_id in line
    ]
    assert len({line["pid"] for line in lines if line["message"] == "started"}) > 1


def test_a_stored_matrix_is_factored_once(service, client):
    p = gaussian_problem(300, 2400, 0.1, seed=18)
    stored, before = client.upload(p.matrix), set(service.data.glob("derived/*/*"))
    first = client.recover(stored, p.amplitudes)
    (factor,) = set(service.data.glob("derived/*/*")) - before
    written = factor.stat().st_mtime_ns
    np.testing.assert_array_equal(client.recover(stored, p.amplitudes).estimate, first.estimate)
    assert factor.stat().st_mtime_ns == written
