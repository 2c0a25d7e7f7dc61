"""A bucket that may not be listed, in a store that rejects checksum headers.

moto does neither, so a proxy before it answers as the documentation of S3 and such stores says.
"""

import os
from types import SimpleNamespace

import boto3
import pytest
from moto.server import ThreadedMotoServer

from benchmarks.deployment import Deployment
from robustam import Client
from robustam.settings import Settings
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.proxy import proxy
from tests.support import eventually, refusal, small_problem

P = small_problem()
DUMMY = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def error(status, code):
    return status, [], f"<Error><Code>{code}</Code><Message>No</Message></Error>".encode()


@pytest.fixture(scope="module")
def moto():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture
def s3(moto, tmp_path, monkeypatch):
    for name, value in DUMMY.items():
        monkeypatch.setenv(name, value)
    s3 = SimpleNamespace(may_list=True, may_read=True, takes_checksums=True, requests=[])

    def rule(request):
        s3.requests.append(f"{request.command} {request.path}")
        if not s3.takes_checksums and any("checksum" in name.lower() for name in request.headers):
            return error(400, "InvalidArgument")
        is_read = request.command in ("GET", "HEAD")
        answer = request.forward(moto)
        needs_listing = answer[0] == 404 or "list-type" in request.path
        if is_read and (not s3.may_read or (needs_listing and not s3.may_list)):
            return error(403, "AccessDenied")
        return answer

    name, admin = os.urandom(8).hex(), boto3.client("s3", endpoint_url=f"http://127.0.0.1:{moto}")
    admin.create_bucket(Bucket=name)
    s3.stored = lambda folder: admin.list_objects_v2(Bucket=name, Prefix=f"r/{folder}")["KeyCount"]
    with proxy(rule) as endpoint:
        s3.settings = {"s3_url": f"s3://{name}/r", "s3_endpoint": endpoint}
        s3.open = lambda: open_files(Settings(data_dir=tmp_path / "admin", **s3.settings))
        yield s3
    admin.close()


def test_a_first_start_needs_no_listing(s3):
    s3.may_list = False
    assert s3.open().read("format") == b"2\n"


def test_the_service_needs_no_listing(s3, tmp_path):
    key = Keys(s3.open()).create("lab")
    s3.may_list = False
    with (
        Deployment(tmp_path, require_keys=True, **s3.settings) as service,
        Client(service.url, key, retry_seconds=0) as client,
        service.http(headers={"Authorization": "Bearer wrong"}) as stranger,
    ):
        refusal(stranger.get("/jobs"), 401)
        array = client.upload(P.matrix)
        result = client.recover(array, P.amplitudes)
        assert result.verdict == "exact"
        eventually(lambda: s3.stored("blobs") == 3)
        client.delete(result.job_id)
        eventually(lambda: s3.stored("blobs") == 1, 40)


def test_factors_go_with_their_matrix_without_listing(s3, tmp_path):
    files, s3.may_list = s3.open(), False
    for key in ("derived/a/one", "derived/a/two", "derived/b/one"):
        (tmp_path / "factor").write_text("values")
        files.put(key, tmp_path / "factor")
    files.delete_folder("derived/a")
    files.delete_folder("derived/never")
    assert s3.stored("derived/a") == 0
    assert files.read("derived/b/one") == b"values"


def test_a_bucket_that_cannot_be_read_is_not_taken_for_an_empty_one(s3):
    keys = Keys(files := s3.open())
    key = keys.create("lab")
    files.write("format", b"9\n")
    s3.may_read = False
    for action in (s3.open, lambda: keys.owner_of(key), lambda: files.path("blobs/00/0")):
        with pytest.raises(ConnectionError):
            action()
    s3.may_read = True
    assert files.read("format") == b"9\n"


def test_managing_keys_names_the_permission_that_it_needs(s3):
    keys, s3.may_list = Keys(s3.open()), False
    with pytest.raises(ConnectionError, match="s3:ListBucket"):
        keys.create("lab")


def test_a_key_is_not_fetched_for_each_request_and_ends_with_its_revocation(s3):
    admin, api = Keys(s3.open()), Keys(s3.open())
    key = admin.create("lab")
    s3.requests.clear()
    assert {api.owner_of(key) for _ in range(100)} == {"key/lab"}
    assert len(s3.requests) < 5
    admin.revoke("lab")
    assert api.owner_of(key) is None


@pytest.mark.parametrize("size", [10, 9 << 20], ids=["whole", "in parts"])
def test_a_store_that_rejects_checksum_headers(s3, tmp_path, size):
    s3.takes_checksums = False
    files, data = s3.open(), os.urandom(size)
    (tmp_path / "blob").write_bytes(data)
    files.put("blobs/00/0", tmp_path / "blob")
    files.path("blobs/00/0").unlink()  # the cached copy
    assert files.path("blobs/00/0").read_bytes() == data
