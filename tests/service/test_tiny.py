"""A tiny job is solved before it is claimed, and is no less safe for that."""

import json
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.deployment import Deployment, kill
from robustam import Client, JobError
from robustam.settings import Settings
from robustam.simulate import gaussian_problem
from robustam.store.ledger import Claim
from robustam.store.store import LONGEST_JOURNAL, Store
from tests.support import ENDLESS, error_of, eventually, json_request, post, small_problem
from worker.assignment import Assignment
from worker.tiny import finish_if_tiny

P = small_problem()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("tiny")) as running:
        yield running


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url, "") as session:
        yield session


@pytest.fixture
def store(service):
    store = Store(Settings(data_dir=service.data, redis_url=f"unix://{service.data}/broker/socket"))
    with closing(store.ledger):
        yield store


@contextmanager
def waiting(service, store, request):
    """A job that the frozen pool leaves to the test, read as it was just after its submission."""
    (child,) = service.processes("child")
    child.suspend()
    try:
        with service.http() as http:
            job = store.ledger.job_with_inputs(post(http, request, wait=0).json()["id"])
        contents = store.contents(job.record["blobs"].split())
        blobs = {k: v if isinstance(v, bytes) else v.read_bytes() for k, v in contents.items()}
        yield Claim(job.record["id"], 0, "test"), Assignment(replace(job, journalled=blobs), store)
    finally:
        child.resume()


def test_it_ends_once_and_as_under_a_lease(service, client, store):
    def successes():
        return store.ledger.statistics()["counters"].get("succeeded", 0)

    before = successes()
    with waiting(service, store, json_request(P)) as (claim, assignment):
        assert finish_if_tiny(claim, assignment).verdict == "exact"
        assert finish_if_tiny(claim, assignment) is None
    job, result = client.job(claim.job), client.result(claim.job)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)
    assert job["created_at"] <= job["started_at"] < job["finished_at"]
    leased = client.recover(client.upload(P.matrix), P.amplitudes)
    np.testing.assert_array_equal(result.estimate, leased.estimate)
    assert successes() == before + 2


@pytest.mark.parametrize("meanwhile", ["cancelled", "running"])
def test_its_commit_yields_to_what_happened_meanwhile(service, client, store, meanwhile):
    with waiting(service, store, json_request(P)) as (claim, assignment):
        if meanwhile == "cancelled":
            client.cancel(claim.job)
        else:
            store.ledger.claim(replace(claim, token="another worker"))
        assert finish_if_tiny(claim, assignment) is None
        assert client.job(claim.job)["status"] == meanwhile
        client.cancel(claim.job)


@pytest.mark.parametrize(
    "job",
    [
        json_request(P, options=ENDLESS),
        json_request(P, options={"inner_solver": "lp"}),
        json_request(P, options={"inner_tolerance": 1e-3}),
        json_request(P, options={"method": "prox-linear"}),
        json_request(P, amplitudes=[P.amplitudes.tolist()] * 2, batch_axis=0),
        json_request(gaussian_problem(30, 200), signal="complex"),
    ],
    ids=["endless", "lp", "thorough", "baseline", "batch", "larger"],
)
def test_what_may_take_long_waits_for_a_lease(service, client, store, job):
    with waiting(service, store, job) as (claim, assignment):
        assert finish_if_tiny(claim, assignment) is None
        assert client.job(claim.job)["status"] == "queued"
        client.cancel(claim.job)


def test_a_second_try_or_a_full_journal_waits_for_a_lease(service, store):
    with waiting(service, store, json_request(P)) as (claim, assignment):
        job = assignment.job
        for changed in (
            replace(job, record=job.record | {"urgent:0": "1"}),
            replace(job, record=job.record | {"attempts:0": "1"}),
            replace(job, journal_length=LONGEST_JOURNAL),
        ):
            assert finish_if_tiny(claim, Assignment(changed, store)) is None
        assert finish_if_tiny(claim, assignment)


def test_its_failure_is_reported(client):
    with pytest.raises(JobError, match="rank-deficient"):
        client.recover(P.matrix[:, [0, 1, 1]], P.amplitudes)


def test_it_outlives_a_process_that_dies_with_it(service, client, store):
    (child,), (broker,) = service.processes("child"), service.processes("broker")
    client.recover(P.matrix, P.amplitudes)  # the messages of earlier tests are then gone
    child.suspend()
    job = client.submit(P.matrix, P.amplitudes)["id"]
    eventually(lambda: not store.ledger.has_messages(["small"]))
    broker.suspend()  # so that the child takes the job, but cannot get as far as its claim
    child.resume()
    time.sleep(0.7)
    kill([child])
    broker.resume()
    assert error_of(client.result(job).estimate, P.signal) < 1e-6
    lines = [json.loads(line) for line in service.log.read_text().splitlines() if job in line]
    assert "publishing again" in [line["message"] for line in lines]
