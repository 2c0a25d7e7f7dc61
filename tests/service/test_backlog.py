"""One slot works through tiny jobs and a backlog: in order, one at a time, and each once."""

import json
import time
from contextlib import closing, contextmanager

import pytest
import redis

from benchmarks.deployment import Deployment, kill
from robustam import Client, JobError
from robustam.settings import Settings
from robustam.store.ledger import Claim
from robustam.store.store import Store
from tests.support import ENDLESS, error_of, eventually, small_problem, when_tracing
from worker.attempt import run_task
from worker.lease import LeaseKeeper

P = small_problem()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    # No lease runs out here, so only the notice of a death can bring a job back.
    with Deployment(
        tmp_path_factory.mktemp("backlog"), lease_seconds=600, max_attempts=2
    ) as running:
        yield running


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url, "") as session:
        yield session


@contextmanager
def slot_occupied(client):
    blocker = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])
    try:
        yield
    finally:
        client.cancel(blocker["id"])


@pytest.fixture
def store(service):
    store = Store(Settings(data_dir=service.data, redis_url=f"unix://{service.data}/broker/socket"))
    with closing(store.ledger):
        yield store


def test_a_backlog_runs_in_order_one_at_a_time_and_past_a_failure(client):
    problems = [small_problem(seed) for seed in range(5)]
    with slot_occupied(client):
        failing = client.submit(P.matrix[:, [0, 1, 1]], P.amplitudes)["id"]
        cancelled, deleted = (client.submit(P.matrix, P.amplitudes)["id"] for _ in range(2))
        jobs = [client.submit(p.matrix, p.amplitudes)["id"] for p in problems]
        client.cancel(cancelled)
        client.delete(deleted)
    for problem, job in zip(problems, jobs, strict=True):
        assert error_of(client.result(job, timeout=90).estimate, problem.signal) < 1e-6
    ended = [client.job(job) for job in jobs]
    assert [job["attempts"] for job in (*ended, client.job(cancelled))] == [1] * 5 + [0]
    times = [job[name] for job in ended for name in ("started_at", "finished_at")]
    assert times == sorted(times)
    with pytest.raises(JobError, match="rank-deficient"):
        client.result(failing)


def test_a_solved_task_outlasts_a_broker_that_fails_its_commit(client, store, monkeypatch):
    commit, faults = store.ledger.commit, iter(["before", None, "after"])

    def faulty_commit(*arguments):
        if (fault := next(faults, None)) != "before":
            outcome = commit(*arguments)
        if fault:
            raise redis.TimeoutError
        return outcome

    monkeypatch.setattr(store.ledger, "commit", faulty_commit)
    keeper = LeaseKeeper(store.ledger, lambda: float("inf"))
    with slot_occupied(client):
        jobs = [client.submit(P.matrix, P.amplitudes)["id"] for _ in range(3)]
        for job in jobs:
            run_task(store, keeper, Claim(job, 0, "in place of the slot"))
        ended = [(job["verdict"], job["attempts"]) for job in map(client.job, jobs)]
    assert ended == [("exact", 1)] * 3


def test_a_tiny_job_outlives_a_process_that_dies_before_its_claim(service, client, store):
    (child,) = service.processes("child")
    client.recover(P.matrix, P.amplitudes)  # the messages of earlier tests are then gone
    child.suspend()
    job = client.submit(P.matrix, P.amplitudes)["id"]
    eventually(lambda: not store.ledger.has_messages(["small"]))
    (broker,) = service.processes("broker")
    broker.suspend()  # so that the child takes the job, but cannot get as far as its claim
    child.resume()
    time.sleep(0.7)
    kill([child])
    broker.resume()
    assert error_of(client.result(job, timeout=90).estimate, P.signal) < 1e-6
    lines = [json.loads(line) for line in service.log.read_text().splitlines() if job in line]
    assert "publishing again" in [line["message"] for line in lines]


def test_a_job_from_the_backlog_that_kills_its_process_fails_with_the_reason(service, client):
    with slot_occupied(client):
        job = client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"]
    for attempt in (1, 2):
        eventually(
            lambda n=attempt: (j := client.job(job))["attempts"] == n and j["status"] == "running"
        )
        kill(service.processes("child"))
    with pytest.raises(JobError, match=r"each of 2 attempts.*SIGKILL"):
        client.result(job, timeout=90)
