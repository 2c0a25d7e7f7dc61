"""Who may use the service, and how much."""

import gzip
import socket
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.deployment import Deployment
from tests.files.samples import hdf5, zipped
from tests.support import (
    ENDLESS,
    eventually,
    json_request,
    npy,
    post,
    refusal,
    small_problem,
    upload,
)

P = small_problem()


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "attacker.example"},
        {"Host": "localhost.attacker.example"},
        {"Origin": "http://attacker.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_sites_page_cannot_use_loopback(http, headers):
    refusal(http.get("/jobs", headers=headers), 403)
    refusal(http.post("/recover", json=json_request(P), headers=headers), 403)


def test_its_own_page_can_and_a_proxy_needs_a_key(service, http):
    assert http.get("/jobs", headers={"Origin": service.url}).status_code == 200
    refusal(http.get("/jobs", headers={"X-Forwarded-For": "203.0.113.5"}), 401)


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    limits = {
        "max_body_bytes": "3MB",
        "max_json_bytes": "1MB",
        "max_parts": 20,
        "max_queued_jobs": 2,
    }
    with Deployment(
        tmp_path_factory.mktemp("strict"), require_keys=True, max_requests_per_second=40, **limits
    ) as service:
        yield service


def keys(service, *words):
    command = [sys.executable, "-m", "robustam", "keys", *words, "--data-dir", service.data]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@pytest.fixture
def user(strict, request):
    with strict.http(
        headers={"Authorization": f"Bearer {keys(strict, 'create', request.node.name[:60])}"}
    ) as http:
        yield http


def test_keys_are_checked_before_the_body_is_read(strict):
    with socket.create_connection(("127.0.0.1", strict.settings["port"]), timeout=60) as connection:
        connection.sendall(
            b"POST /recover HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999\r\n\r\n"
        )
        assert connection.recv(12) == b"HTTP/1.1 401"


def test_keys_are_made_hashed_revoked_and_never_logged(strict):
    key = keys(strict, "create", "beamline")
    with (
        strict.http() as anonymous,
        strict.http(headers={"Authorization": f"Bearer {key}"}) as http,
    ):
        for path in ("/jobs", "/metrics", "/example"):
            refusal(anonymous.get(path), 401)
        assert anonymous.get("/healthz").status_code == anonymous.get("/").status_code == 200
        job = post(http, json_request(P)).json()
        assert "beamline" in keys(strict, "list")
        keys(strict, "revoke", "beamline")
        refusal(http.get("/jobs"), 401)
        successor = {"Authorization": f"Bearer {keys(strict, 'create', 'beamline')}"}
        assert http.get(job["links"]["self"], headers=successor).json() == job
    files = [path for path in (*strict.data.rglob("*"), strict.log) if path.is_file()]
    assert not any(key.encode() in path.read_bytes() for path in files)


def test_one_key_cannot_see_use_or_detect_anothers(strict, user):
    once = {"Idempotency-Key": "shared"}
    job, array = (
        post(user, json_request(P), headers=once).json()["id"],
        upload(user, ("a", npy(P.matrix))).json()["id"],
    )
    with strict.http(headers={"X-API-Key": keys(strict, "create", "stranger")}) as other:
        assert other.get("/jobs").json()["jobs"] == []
        paths = [
            f"/jobs/{{job}}{tail}"
            for tail in ("", "/estimate", "/outliers", "/trace", "/events", "/signs")
        ]
        calls = [("GET", path) for path in (*paths, "/arrays/{array}", "/arrays/{array}/data")]
        for method, path in [
            *calls,
            ("POST", "/jobs/{job}/cancel"),
            ("DELETE", "/jobs/{job}"),
            ("DELETE", "/arrays/{array}"),
        ]:
            theirs, absent = (
                other.request(method, path.format(job=j, array=a))
                for j, a in ((job, array), ("0" * 32,) * 2)
            )
            assert (theirs.status_code, theirs.text) == (404, absent.text)
        assert "no such array" in refusal(post(other, json_request(P, reference={"id": array})))
        assert post(other, json_request(P), headers=once).json()["id"] != job
        assert upload(other, ("a", npy(P.matrix))).json()["id"] != array
    assert user.get(f"/jobs/{job}").json()["status"] == "succeeded"


def test_size_limits(strict, user):
    assert "MAX_JSON_BYTES" in refusal(
        user.post("/recover", content=(b" " * 65_536 for _ in range(17))), 413
    )
    assert "MAX_BODY_BYTES" in refusal(upload(user, ("big", bytes(3_100_000))), 413)
    assert "more than 20 parts" in refusal(upload(user, *[("f", b"1")] * 21), 413)
    assert "more than 20 files" in refusal(
        upload(user, ("z", zipped({str(i): "1" for i in range(21)}))), 413
    )
    assert "nested more than" in refusal(
        user.post("/recover", content=b"[" * 100_000 + b"]" * 100_000)
    )
    assert "compression bomb" in refusal(
        upload(user, ("bomb", gzip.compress(bytes(1 << 24)) * 100)), 413
    )
    declared = npy(np.zeros(3)).replace(b"(3,), }" + b" " * 9, b"(8750000000,), }")
    assert "70 GB" in refusal(upload(user, ("header.npy", declared)), 413)
    assert "GB" in refusal(
        upload(
            user, ("h5", hdf5(lambda f: f.create_dataset("d", (10**5, 10**5), "f8", chunks=True)))
        ),
        413,
    )
    eventually(lambda: not list((strict.data / "scratch").iterdir()))


def test_the_queue_of_a_key_is_bounded(user):
    jobs = [post(user, json_request(P, options=ENDLESS), wait=0).json() for _ in range(2)]
    response = post(user, json_request(P))
    assert "2 unfinished jobs" in refusal(response, 429)
    assert response.headers["retry-after"]
    for job in jobs:
        user.delete(job["links"]["self"])
    assert post(user, json_request(P)).status_code == 200


def test_the_rate_of_a_key_is_bounded(user):
    limited = eventually(
        lambda: [r for r in [user.get("/jobs") for _ in range(100)] if r.status_code != 200]
    )
    assert "requests a second" in refusal(limited[0], 429)


def test_any_address_but_loopback_needs_keys(tmp_path):
    with Deployment(tmp_path, host="0.0.0.0") as service, service.http() as http:
        refusal(http.get("/jobs"), 401)
