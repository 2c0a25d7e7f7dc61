"""A facility's own Redis: a user with few rights, a limit on memory, TLS, and several databases."""

import logging
import subprocess
import time
from contextlib import closing, contextmanager

import pytest
import redis

from benchmarks.deployment import Deployment, kill
from robustam import Client, cli
from robustam.server.temporary import free_port
from robustam.settings import Settings
from robustam.store.ledger import Claim, new_id
from robustam.store.store import Store
from tests.broker import Redis
from tests.support import (
    ENDLESS,
    eventually,
    json_request,
    post,
    refusal,
    small_problem,
    when_tracing,
)
from worker.celery_app import celery_app
from worker.reconciler import Reconciler

P = small_problem()
RIGHTS = ("~*", "&*", "+@all", "-@dangerous")


def submit(ledger, **fields):
    blobs = {"0" * 64: b"an input"}  # giving it up is the first write of a deletion
    fields |= {"once": None, "arrays": [], "parts": 1, "lane": "small"}
    return ledger.create(new_id(), "local", blobs=blobs, enclosed=blobs, **fields)[1]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis"), "--user", "lab", "on", ">pw", *RIGHTS) as running:
        yield running


@pytest.fixture(scope="module")
def service(server, tmp_path_factory):
    url = f"redis://lab:pw@127.0.0.1:{server.port}"
    with Deployment(tmp_path_factory.mktemp("lab"), redis_url=url, lease_seconds=2) as running:
        yield running


@pytest.fixture
def client(service):
    service.wait_until_ready()
    with Client(service.url, "", retry_seconds=0) as session:
        yield session


@pytest.fixture
def store(server, tmp_path):
    """Of a database that no service tends."""
    url = f"redis://lab:pw@127.0.0.1:{server.port}/5"
    store = Store(Settings(data_dir=tmp_path, redis_url=url, retention_seconds=0.01))
    with closing(store.ledger):
        yield store
    with redis.Redis(port=server.port, host="127.0.0.1", db=5) as database:
        database.flushdb()


@contextmanager
def denied(server, rule):
    server.admin.execute_command("ACL", "SETUSER", "lab", rule)
    try:
        yield
    finally:
        server.admin.execute_command("ACL", "SETUSER", "lab", "resetchannels", *RIGHTS[1:])


@contextmanager
def memory_limit(server, size):
    server.admin.config_set("maxmemory", size)
    try:
        yield
    finally:
        server.admin.config_set("maxmemory", 0)


def settled_result(server, service, job):
    blob = server.admin.hget(f"robustam:job:{job}", "result")
    return eventually(lambda: next((path for path in service.blobs() if path.name == blob), None))


def test_without_info_a_killed_workers_job_runs_again_and_blobs_are_collected(service, client):
    job = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])["id"]
    eventually(service.blobs)
    kill([*service.processes("celery"), *service.processes("child")])
    eventually(lambda: client.job(job)["attempts"] == 2, 40)
    client.delete(job)
    eventually(lambda: not service.blobs(), 40)


@pytest.mark.parametrize(
    ("rule", "said"), [("-llen", "not being queued again"), ("-publish", "refuses new jobs")]
)
def test_readiness_says_what_a_missing_right_breaks(server, service, client, rule, said):
    with service.http() as http:
        with denied(server, rule):
            eventually(lambda: said in http.get("/readyz").text, 20)
            refusal(http.get("/readyz"), 503)
            # Neither keeps a job from running, nor its blobs from being collected.
            job = client.recover(P.matrix, P.amplitudes).job_id
            result = settled_result(server, service, job)
            client.delete(job)
            eventually(lambda: not result.exists(), 40)
        eventually(lambda: http.get("/readyz").json() == {"status": "ok", "workers": 1})


def test_readiness_names_a_lesser_step_that_fails(server, service, client):
    with service.http() as http, denied(server, "-zremrangebyscore"):
        client.delete(client.recover(P.matrix, P.amplitudes).job_id)
        eventually(lambda: http.get("/readyz").json().get("failing_upkeep") == "collection", 20)
        assert http.get("/readyz").json()["status"] == "degraded"
    assert "upkeep fails at collection" in service.log.read_text()


def test_a_lease_that_nobody_notices_counts_against_readiness(store):
    store.ledger.claim(Claim(job := submit(store.ledger), 0, "token"))
    assert store.ledger.failing_upkeep() == []
    store.ledger.redis.zadd("robustam:leases", {f"{job}:0": time.time() - 60})
    assert store.ledger.failing_upkeep() == ["recovery"]


def test_a_fault_of_ours_in_one_step_is_logged_once_and_stops_no_other(store, monkeypatch, caplog):
    monkeypatch.setattr(store.ledger, "reconcile", lambda *_: 1 / 0)
    reconciler = Reconciler(store)
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            store.ledger.cancel(job := submit(store.ledger))
            eventually(lambda job=job: reconciler.tick() or not store.ledger.job(job, "local"), 20)
    assert caplog.text.count("upkeep fails at recovery") == 1


def test_after_a_restart_of_redis_a_living_worker_has_time_to_renew(tmp_path):
    with Redis(tmp_path, "--user", "lab", "on", ">pw", *RIGHTS) as server:
        url = f"redis://lab:pw@127.0.0.1:{server.port}"
        store = Store(Settings(data_dir=tmp_path / "data", redis_url=url, lease_seconds=0.01))
        with closing(store.ledger) as ledger:
            (reconciler := Reconciler(store)).tick()
            ledger.claim(claim := Claim(submit(ledger), 0, "token"))
            time.sleep(2.2)
            server.kill()
            server.start()
            began = time.monotonic()
            eventually(lambda: reconciler.tick() or not ledger.still_holds(claim), 20)
            assert time.monotonic() - began > 2


def test_a_full_redis_refuses_new_jobs_and_finishes_and_deletes_the_rest(server, service, client):
    blocker = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])
    array = client.upload(P.matrix)
    queued = client.submit(array, [P.amplitudes] * 2, batch_axis=0)["id"]
    with memory_limit(server, 1), service.http() as http:
        kill(service.processes("celery"))  # its successor must be able to start
        client.delete(blocker["id"])
        assert len(client.result(queued, timeout=60).estimate) == 2
        assert "memory is full" in refusal(post(http, json_request(P)), 507)
        assert "maxmemory" in refusal(http.get("/readyz"), 503)
        result = settled_result(server, service, queued)
        client.delete(queued)
        assert http.delete(f"/arrays/{array['id']}").status_code == 204
        eventually(lambda: not result.exists(), 40)
    assert client.recover(P.matrix, P.amplitudes).verdict == "exact"


def test_retention_empties_a_full_redis(server, store):
    ledger, reconciler = store.ledger, Reconciler(store)
    for _ in range(40):
        ledger.cancel(submit(ledger, label="x" * 100_000))
    with memory_limit(server, server.admin.info("memory")["used_memory"] - 2_000_000):
        with pytest.raises(redis.OutOfMemoryError):
            submit(ledger)
        eventually(lambda: reconciler.tick() or not ledger.page("local", None, None, 1), 20)
        assert submit(ledger)


def test_another_databases_workers_are_not_counted(service, client, store):
    assert store.ledger.worker_count() == 0
    with closing(service.ledger()) as ledger:
        assert ledger.worker_count() == 1


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    key, certificate = folder / "key", folder / "certificate"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    options = ["--tls-port", str(port), "--tls-auth-clients", "no"]
    options += ["--tls-key-file", key, "--tls-cert-file", certificate]
    with Redis(folder, *options, "--user", "lab", "on", ">p;w/+", *RIGHTS) as server:
        server.tls_port, server.trust = port, f"ssl_ca_certs={certificate}"
        yield server


def test_the_whole_service_takes_tls_and_options_in_the_query(secure, tmp_path):
    query = f"db=2&password=p%3Bw%2F%2B&socket_timeout=5&max_connections=2&{secure.trust}"
    service = Deployment(tmp_path, redis_url=f"rediss://lab@127.0.0.1:{secure.tls_port}?{query}")
    service.start(wait=False)
    try:
        eventually(lambda: "robustam is at" in service.log.read_text())
        with Client(service.url, "") as client:
            job = client.submit(P.matrix, P.amplitudes)["id"]
            assert client.result(job, timeout=90).verdict == "exact"
        assert secure.admin.info("keyspace").keys() == {"db2"}
        channels = ("robustam:changed@2", "robustam:workers@2")
        assert [count for _, count in secure.admin.pubsub_numsub(*channels)] == [1, 1]
    finally:
        service.stop()
    assert "p%3Bw" not in service.log.read_text()


@pytest.mark.parametrize(("host", "is_trusted"), [("127.0.0.1", False), ("localhost", True)])
def test_celery_refuses_an_unknown_certificate_or_one_for_another_name(secure, host, is_trusted):
    url = f"rediss://{host}:{secure.tls_port}" + (f"?{secure.trust}" if is_trusted else "")
    with (
        celery_app(Settings(redis_url=url)).connection_for_read() as connection,
        pytest.raises(redis.ConnectionError, match="certificate verify failed"),
    ):
        connection.transport.create_channel(connection.transport)


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("redis://:secret@127.0.0.1:1?pasword=secret", "option 'pasword'"),
        ("redis://:secret@127.0.0.1:1/jobs", "database number"),
        ("redis://:secret@127.0.0.1:1?db=two", "'db'"),
        ("rediss://:secret@127.0.0.1:1?ssl_cert_reqs=maybe", "maybe"),
        ("amqp://:secret@127.0.0.1:1", "redis://"),
    ],
)
def test_a_bad_url_is_refused_at_once(url, said, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ROBUSTAM_REDIS_URL", url)
    assert cli.main(["keys", "list", "--data-dir", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert "ROBUSTAM_REDIS_URL" in message
    assert said in message
    assert "secret" not in message
