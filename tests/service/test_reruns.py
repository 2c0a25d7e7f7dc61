"""Requests that name the arrays of an earlier job."""

import numpy as np
import pytest

from benchmarks.deployment import Deployment
from robustam import Client, ServiceError
from robustam.settings import Settings
from robustam.simulate import gaussian_problem
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.support import ENDLESS, error_of, eventually, refusal, small_problem


@pytest.mark.parametrize("problem", [small_problem(3), gaussian_problem(60, 600, 0.1, "cauchy")])
def test_a_job_runs_again_with_changes_and_from_its_own_estimate(client, problem):
    first = client.recover(problem.matrix, problem.amplitudes, max_iterations=2, seed=5, label="a")
    assert not first.converged
    start = {"job": first.job_id, "result": "estimate"}
    job = client.rerun(first.job_id, max_iterations=900, initial_estimate=start, label=None)
    again = client.result(job["id"])
    assert error_of(again.estimate, problem.signal) < 1e-6
    assert (again.request["options"]["seed"], job["label"]) == (5, None)
    assert job["inputs"]["initial_estimate"]["shape"] == [len(problem.signal)]
    with pytest.raises(ServiceError, match="is no such job"):
        client.submit({"job": "none", "array": "matrix"}, problem.amplitudes)


def test_what_a_job_lacks_is_named(client, http):
    p = small_problem()
    done = client.recover(p.matrix, p.amplitudes).job_id
    running = client.submit(p.matrix, p.amplitudes, **ENDLESS)["id"]
    operator = {"type": "matrix", "matrix": {"job": done, "array": "matrix"}}
    for reference, words in [
        ({"job": done, "array": "estimate"}, "only: matrix, amplitudes"),
        ({"job": done, "result": "probe"}, "only: estimate, outliers"),
        ({"job": running, "result": "estimate"}, "has no result"),
        ({"job": done}, "name one of the job's inputs"),
    ]:
        response = http.post("/recover", json={"operator": operator, "amplitudes": reference})
        assert words in refusal(response)
    client.cancel(running)


def test_named_arrays_are_their_owners_and_live_as_long_as_any_job_needs_them(tmp_path):
    p = gaussian_problem(60, 600, 0.1, "cauchy")
    keys = Keys(open_files(Settings(data_dir=tmp_path / "data")))
    with (
        Deployment(tmp_path) as service,
        Client(service.url, keys.create("ann")) as ann,
        Client(service.url, keys.create("bob")) as bob,
    ):
        first = ann.recover(p.matrix, p.amplitudes)
        matrix, amplitudes = ({"job": first.job_id, "array": n} for n in ("matrix", "amplitudes"))
        with pytest.raises(ServiceError, match="no such job"):
            bob.submit(matrix, amplitudes)
        second = ann.submit(matrix, amplitudes, idempotency_key="again", **ENDLESS)
        ann.cancel(second["id"])
        service.wait_until_settled()
        kept = set(service.blobs())
        ann.delete(first.job_id)
        with service.http(headers=ann._connection.http.headers) as http:
            http.delete(f"/arrays/{second['inputs']['matrix']['id']}").raise_for_status()
        eventually(lambda: kept - set(service.blobs()))
        repeat = ann.submit(matrix, amplitudes, idempotency_key="again", **ENDLESS)
        assert repeat["id"] == second["id"]
        third = ann.result(ann.rerun(second["id"], options=first.request["options"])["id"])
        np.testing.assert_array_equal(third.estimate, first.estimate)
        for job_id in (second["id"], third.job_id):
            ann.delete(job_id)
        eventually(lambda: not service.blobs())
