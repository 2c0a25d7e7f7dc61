"""The life of a job: waiting, watching, cancelling, listing, downloading and deleting."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from PIL import Image

from robustam.simulate import gaussian_problem, simulated_request
from tests.files.reading import read
from tests.support import (
    ENDLESS,
    error_of,
    eventually,
    json_request,
    loaded,
    npy,
    post,
    refusal,
    small_problem,
    when_tracing,
)

P = small_problem()


def test_submission_is_answered_at_once_or_after_a_wait(http):
    accepted = http.post("/recover", json=json_request(P))
    assert (accepted.status_code, accepted.headers["location"]) == (
        202,
        f"/jobs/{accepted.json()['id']}",
    )
    job = http.get(accepted.headers["location"], headers={"Prefer": "wait=60"}).json()
    assert (job["status"], job["error"], job["attempts"]) == ("succeeded", None, 1)
    assert {"iteration", "objective", "step", "inner_iterations", "seconds"} <= job["result"][
        "trace"
    ][0].keys()
    objective = np.abs(np.abs(P.matrix @ job["result"]["estimate"]) - P.amplitudes).mean()
    assert job["result"]["trace"][-1]["objective"] == pytest.approx(objective)
    assert post(http, json_request(P)).status_code == 200


@pytest.mark.parametrize("copies", [1, 900])  # a result that is sent along, and one that is not
def test_an_awaited_job_reads_the_same_once_it_is_stored(service, http, copies):
    fields = {"amplitudes": [P.amplitudes.tolist()] * copies, "batch_axis": 0}
    request = json_request(P, label='a "line"\n/ é \U0001f52c', **fields)
    awaited = http.post("/recover", json=request, headers={"Prefer": "wait=60"})
    assert (awaited.status_code, awaited.json()["label"]) == (200, request["label"])
    assert error_of(awaited.json()["result"]["estimate"][-1], P.signal) < 1e-6
    service.wait_until_settled()
    assert http.get(awaited.headers["location"]).json() == awaited.json()


def test_the_trace_grows_while_a_job_runs_until_it_is_cancelled(http, client):
    response = post(http, json_request(P, options=ENDLESS), wait=0.2)
    assert response.status_code == 202
    job = when_tracing(client, response.json()["id"])
    when_tracing(client, job["id"], len(job["result"]["trace"]) + 1)
    assert "running" in refusal(http.get(f"/jobs/{job['id']}/estimate"), 409)
    assert client.cancel(job["id"])["status"] == "cancelled"
    assert client.job(job["id"])["result"] is None


@pytest.mark.parametrize(
    "options",
    [
        {"inner_solver": "lp", "refine": False},
        {"inner_solver": "admm-lp", "inner_tolerance": 1e-15},
        {"method": "robust-phasemax"},
    ],
)
def test_cancel_stops_a_solver_that_is_deep_in_one_step(service, client, options):
    p = gaussian_problem(400, 4000, 0.3, "cauchy", noise=0.1)
    job = client.submit(p.matrix, p.amplitudes, options=options)["id"]
    eventually(lambda: client.job(job)["status"] == "running")
    client.cancel(job)
    eventually(
        lambda: any(job in line and "stop" in line for line in service.log.read_text().splitlines())
    )
    assert client.job(job)["status"] == "cancelled"
    assert client.recover(P.matrix, P.amplitudes).verdict == "exact"


@pytest.mark.parametrize("inner_solver", ["admm-lad", "lp"])
def test_at_its_time_limit_a_job_returns_its_best_estimate(client, inner_solver):
    result = client.recover(
        P.matrix, P.amplitudes, time_limit=1.5, inner_solver=inner_solver, options=ENDLESS
    )
    assert not result.converged
    assert any("time limit" in warning for warning in result.warnings)
    assert error_of(result.estimate, P.signal) < 1e-6


def test_even_no_time_at_all_gives_a_finite_estimate(client):
    result = client.recover(P.matrix, P.amplitudes, time_limit=1e-9)
    assert not result.converged
    assert np.isfinite(result.estimate).all()


def test_small_jobs_do_not_wait_behind_long_ones(client):
    long_ones = [client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"] for _ in range(4)]
    eventually(lambda: sum(client.job(job)["status"] == "running" for job in long_ones) == 2)
    assert client.result(client.submit(P.matrix, P.amplitudes)["id"], timeout=90).verdict == "exact"
    assert (
        sorted(client.job(job)["status"] for job in long_ones) == ["queued"] * 2 + ["running"] * 2
    )
    for job in long_ones:
        client.delete(job)


def test_events(http, client):
    job = client.submit(P.matrix, P.amplitudes, options=ENDLESS, max_iterations=2000)["id"]
    blocks = [
        dict(line.split(": ", 1) for line in block.splitlines())
        for block in http.get(f"/jobs/{job}/events").text.split("\n\n")
    ]
    trace = [json.loads(block["data"]) for block in blocks if block.get("event") == "trace"]
    assert trace == client.result(job).trace
    assert json.loads(blocks[-2]["data"])["status"] == "succeeded"
    assert (
        http.get(f"/jobs/{job}/events", headers={"Last-Event-ID": "1998"}).text.count(
            "event: trace"
        )
        == 2
    )


def test_one_idempotency_key_is_one_job(http):
    key = {"Idempotency-Key": "one"}
    with ThreadPoolExecutor(6) as pool:
        ids = set(
            pool.map(lambda _: post(http, json_request(P), headers=key).json()["id"], range(6))
        )
    assert ids == {post(http, matrix=P.matrix, amplitudes=P.amplitudes, headers=key).json()["id"]}
    assert "different request" in refusal(post(http, json_request(small_problem(1)), headers=key))


def test_a_repeat_finds_its_job_after_the_array_was_deleted(http, client):
    stored = client.upload(P.matrix)
    first = client.submit(stored, P.amplitudes, idempotency_key="two")
    http.delete(f"/arrays/{stored['id']}")
    assert client.submit(stored, P.amplitudes, idempotency_key="two")["id"] == first["id"]


def test_listing_in_pages(http, client):
    newest_first = [
        client.submit(P.matrix, P.amplitudes, label=f"n{index}")["id"] for index in range(5)
    ][::-1]
    first = http.get("/jobs?limit=2").json()
    second = http.get(first["next"]).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == newest_first[:4]
    assert {job["status"] for job in client.jobs("succeeded")} == {"succeeded"}
    refusal(http.get("/jobs?status=done"))


def test_deleting_collects_only_what_nothing_else_needs(service, http, client):
    # Jobs that earlier tests left behind would add their results meanwhile.
    eventually(lambda: not [*client.jobs("queued"), *client.jobs("running")])
    service.wait_until_settled()
    p, before = small_problem(99), set(service.blobs())
    stored = client.upload(p.matrix)
    first, second = (client.recover(stored, scale * p.amplitudes).job_id for scale in (1, 2))
    service.wait_until_settled()
    assert len(set(service.blobs()) - before) == 5
    client.delete(first)
    assert http.delete(f"/arrays/{stored['id']}").status_code == 204
    refusal(http.get(f"/jobs/{first}"), 404)
    refusal(http.get(f"/arrays/{stored['id']}"), 404)
    eventually(lambda: len(set(service.blobs()) - before) == 3)
    assert npy(p.matrix) in [blob.read_bytes() for blob in set(service.blobs()) - before]
    client.delete(second)
    eventually(lambda: not set(service.blobs()) - before)


@pytest.fixture(scope="module")
def image_job(client):
    return client.recover(
        **simulated_request("coded-diffraction", 24, 8, 0.1, "shuffle", 0, True, 0),
        label='=1+1 "<b>\r\n',
    )


@pytest.mark.parametrize("name", ["npy", "npz", "mat", "hdf5", "tiff", "csv", "json"])
def test_downloads_read_back_exactly(http, image_job, name):
    for what, expected in (("estimate", image_job.estimate), ("outliers", image_job.outliers)):
        response = http.get(f"/jobs/{image_job.job_id}/{what}?format={name}")
        values = read(response.content, dataset=what if name == "hdf5" else None).values
        np.testing.assert_array_equal(values.reshape(expected.shape), expected)
        assert "=1+1" not in str(response.headers)


def test_the_hdf5_file_holds_the_whole_result(http, image_job):
    content = http.get(
        f"/jobs/{image_job.job_id}/estimate", headers={"Accept": "application/x-hdf5"}
    ).content
    with h5py.File(io.BytesIO(content)) as file:
        assert json.loads(file["request"][()])["operator"]["type"] == "coded-diffraction"
        assert "numpy" in json.loads(file["versions"][()])
        assert file["trace/step"][()].tolist() == [entry["step"] for entry in image_job.trace]
        assert file.attrs["verdict"] == "exact"


def test_pictures_and_the_trace(http, image_job):
    path = f"/jobs/{image_job.job_id}"
    magnitude = np.asarray(Image.open(io.BytesIO(http.get(f"{path}/estimate?format=png").content)))
    assert np.corrcoef(magnitude.ravel(), np.abs(image_job.estimate).ravel())[0, 1] > 0.999
    phase = http.get(f"{path}/estimate?format=png&view=phase").headers["robustam-range"]
    assert float(phase.split()[1]) == pytest.approx(np.angle(image_job.estimate).max())
    assert http.get(f"{path}/trace").json() == image_job.trace
    assert (
        read(http.get(f"{path}/trace?format=csv").content, dataset="step").values[0]
        == image_job.trace[0]["step"]
    )
    assert loaded(http.get(f"{path}/trace?format=npy"))["step"][0] == image_job.trace[0]["step"]
    for name in ("npz", "mat", "hdf5"):
        assert http.get(f"{path}/trace?format={name}").status_code == 200
    refusal(http.get(f"{path}/estimate?format=xls"))
    refusal(http.get(f"{path}/estimate", headers={"Accept": "text/html"}), 406)
    refusal(http.get(f"{path}/probe"), 404)


def test_health_and_metrics(http, image_job):
    assert http.get("/healthz").status_code == http.get("/readyz").status_code == 200
    metrics = dict(line.rpartition(" ")[::2] for line in http.get("/metrics").text.splitlines())
    assert float(metrics['robustam_verdicts_total{verdict="exact"}']) >= 1
    assert image_job.job_id not in "".join(metrics)
