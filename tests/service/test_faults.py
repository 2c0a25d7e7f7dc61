"""No accepted job is lost, whatever dies."""

import json
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from benchmarks import faults
from benchmarks.deployment import Deployment, kill
from robustam import Client, JobError, recover
from robustam.settings import Settings
from robustam.simulate.scans import Recipe, simulated_scan
from robustam.store.ledger import LANES, Claim
from robustam.store.store import Store
from tests.support import (
    ENDLESS,
    error_of,
    eventually,
    json_request,
    pattern_in_shares,
    post,
    refusal,
    small_problem,
    when_tracing,
)

P = small_problem()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    settings = {"lease_seconds": 3, "checkpoint_seconds": 0.2, "drain_seconds": 1}
    with Deployment(tmp_path_factory.mktemp("faults"), **settings) as running:
        yield running


@pytest.fixture
def client(service):
    service.wait_until_ready()
    with Client(service.url, "") as session:
        yield session


@pytest.fixture
def ledger(service):
    ledger = service.ledger()
    yield ledger
    ledger.close()


def test_a_short_storm(tmp_path):
    outcome = faults.run(tmp_path, jobs=30, kills_per_kind=1, seed=2, lease_seconds=3)
    assert (outcome.stored, outcome.results, outcome.correct, outcome.changed) == (30, 30, 30, 0)


def test_a_finished_share_is_not_redone(service, client, ledger):
    request = pattern_in_shares() | {"max_iterations": 4}
    job = client.submit(**request)["id"]
    eventually(lambda: "token:1" in ledger.job(job, "local"))
    kill(service.processes("child"))
    np.testing.assert_array_equal(client.result(job).estimate, recover(**request).estimate)
    assert [ledger.job(job, "local")[f"attempts:{part}"] for part in range(3)] == ["1", "2", "1"]


def test_no_frame_of_a_live_scan_is_lost_or_doubled(service, client, ledger):
    scan = simulated_scan(Recipe(frame=(16, 16), frames=64))
    assert (service.data / "format").read_text() == "2\n"
    job = client.submit({"type": "ptychography"}, open=True, max_iterations=3)["id"]
    assert (service.data / "format").read_text() == "3\n"

    def add(rows):
        piece = scan.exposure.readings[rows], scan.positions[rows]
        client.add_frames(job, *piece, idempotency_key=f"{rows[0]}")

    for index, victim in enumerate(("child", "api", "broker", "worker")):
        for rows in np.split(np.arange(16) + 16 * index, [1, 2, 3]):
            add(rows)
        kill(service.processes(victim))
        add(rows)
    eventually(lambda: client.job(job)["live"]["frames_shown"] == 64)
    client.close_scan(job)
    whole = recover(**scan.request(), max_iterations=3)
    np.testing.assert_array_equal(client.result(job).estimate, whole.estimate)
    for stored in list(client.jobs()):
        client.delete(stored["id"])
    assert not ledger.redis.hgetall("robustam:refs")
    assert not list(service.data.glob("live/*"))


def test_a_job_goes_on_from_its_checkpoint(service, client, ledger):
    job = client.submit(P.matrix, P.amplitudes, options=ENDLESS, time_limit=2)["id"]
    eventually(lambda: "checkpoint:0" in ledger.job(job, "local"))
    early = when_tracing(client, job)["result"]["trace"][0]
    kill(service.processes("child"))
    result = client.result(job)
    assert client.job(job)["attempts"] == 2
    assert result.trace[0] == early
    assert any("went on from iteration" in warning for warning in result.warnings)
    assert error_of(result.estimate, P.signal) < 1e-6


def test_a_job_that_kills_its_worker_fails_after_three_attempts(service, client):
    job = client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"]
    behind = client.submit(P.matrix, P.amplitudes, max_iterations=10**6)["id"]
    for attempt in (1, 2, 3):
        eventually(
            lambda n=attempt: (j := client.job(job))["attempts"] == n and j["status"] == "running"
        )
        kill(service.processes("child"))
    with pytest.raises(JobError, match=r"each of 3 attempts.*SIGKILL"):
        client.result(job)
    assert client.result(behind).verdict == "exact"


def test_a_lost_message_is_published_again(client, ledger):
    blocker = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])[
        "id"
    ]
    job = client.submit(P.matrix, P.amplitudes)["id"]
    assert ledger.redis.delete("robustam.small:3") == 1
    client.cancel(blocker)
    assert client.result(job, timeout=90).verdict == "exact"


def test_a_worker_that_lost_its_lease_cannot_commit(client, ledger):
    job = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])["id"]
    stale = Claim(job, 0, "an earlier worker")
    assert ledger.claim(stale) is None
    assert ledger.commit(stale, "0" * 64, "exact", 0, []) == 0
    assert client.cancel(job)["verdict"] is None


def test_a_file_that_a_worker_never_recorded_goes_with_its_lease(service, client, ledger, tmp_path):
    job = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])["id"]
    store = Store(Settings(data_dir=service.data, redis_url=ledger.settings.redis_url))
    live, dead, paths = "a" * 64, "b" * 64, {}
    for blob, token in ((live, ledger.job(job, "local")["token:0"]), (dead, "an earlier worker")):
        (tmp_path / blob).write_text("a checkpoint")
        with store.adding(Claim(job, 0, token).holder, {blob: tmp_path / blob}):
            paths[blob] = store.path(blob)
    store.ledger.close()
    eventually(lambda: not paths[dead].exists())
    assert paths[live].exists()
    client.cancel(job)
    eventually(lambda: not paths[live].exists())


def test_a_worker_goes_on_when_the_broker_dies_as_it_takes_a_message(service, client, ledger):
    (celery,), (child,) = service.processes("celery"), service.processes("child")
    child.suspend()  # Celery acknowledges a message when the child accepts it
    try:
        first = client.submit(P.matrix, P.amplitudes)["id"]
        eventually(lambda: not ledger.has_messages(LANES))
        (broker,) = service.processes("broker")
        kill([broker])
    finally:
        child.resume()
    second = client.submit(P.matrix, P.amplitudes)["id"]
    assert [client.result(job, timeout=90).verdict for job in (first, second)] == ["exact"] * 2
    assert service.processes("celery") == [celery]


def test_a_worker_that_takes_no_messages_is_replaced(service, client):
    (celery,) = service.processes("celery")
    celery.suspend()
    # The first may go to the frozen worker's open request.
    jobs = [client.submit(P.matrix, P.amplitudes)["id"] for _ in range(2)]
    assert [client.result(job, timeout=90).verdict for job in jobs] == ["exact"] * 2
    assert not celery.is_running()


def test_with_the_broker_down_a_submission_is_refused_and_leaves_nothing(service, client):
    (broker,) = service.processes("broker")
    service.wait_until_settled()
    before, p, key = set(service.blobs()), small_problem(5), {"Idempotency-Key": "outage"}
    jobs = len(list(client.jobs()))
    with service.http() as http:
        broker.suspend()
        try:
            assert "broker" in refusal(post(http, json_request(p), headers=key), 503)
            refusal(http.get("/readyz"), 503)
            assert http.get("/healthz").status_code == 200
            assert set(service.blobs()) <= before
        finally:
            broker.resume()
        assert len(list(client.jobs())) == jobs
        assert post(http, json_request(p), headers=key).json()["status"] == "succeeded"


def test_a_second_server_on_the_same_folder_is_refused(service):
    command = [sys.executable, "-m", "robustam", "serve", "--port", "1", "--data-dir", service.data]
    second = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert second.returncode != 0
    assert "Another server is already running" in second.stderr


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_supervisor_and_no_job_is_lost(service, client, how):
    job = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])["id"]
    processes = service.processes()
    service.process.send_signal(how)
    assert service.process.wait() == (0 if how == signal.SIGTERM else -how)
    eventually(lambda: all(map(is_gone, processes)), 20)
    service.start()
    # Draining hands a job back, which costs it no attempt.
    attempts = 1 if how == signal.SIGTERM else 2
    eventually(lambda: (j := client.job(job))["status"] == "running" and j["attempts"] == attempts)
    client.delete(job)
    assert any(
        json.loads(line).get("job") == job
        for line in service.log.read_text().splitlines()
        if line[:1] == "{"
    )


def test_a_full_disk_gives_507(tmp_path):
    service = Deployment(tmp_path, min_free_bytes="900PB")
    service.start(wait=False)
    try:
        eventually(lambda: "robustam is at" in service.log.read_text())
        with service.http() as http:
            assert "disk is full" in refusal(post(http, json_request(P)), 507)
        eventually(lambda: service.blobs() == list((service.data / "scratch").iterdir()) == [])
    finally:
        service.stop()


def test_retention(tmp_path):
    with Deployment(tmp_path, retention_seconds=3) as service, Client(service.url, "") as client:
        client.recover(client.upload(P.matrix), P.amplitudes)
        eventually(lambda: not list(client.jobs()) and not service.blobs())
