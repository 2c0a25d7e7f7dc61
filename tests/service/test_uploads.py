"""Files that are sent in chunks."""

import io

import httpx
import numpy as np
import pytest

from benchmarks.deployment import Deployment
from robustam import Client, ServiceError
from robustam.client import uploads
from robustam.schema.responses import UPLOAD_MEDIA_TYPE
from robustam.settings import Settings
from robustam.simulate import gaussian_problem
from robustam.simulate.scans import Recipe, simulated_scan
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.support import error_of, eventually, loaded, npy, refusal

P = gaussian_problem(60, 600, 0.1, "cauchy")


def begin(http, data, **headers):
    query = {"size": len(data), "filename": "frames.npy"}
    return http.post("/uploads", params=query, headers=headers)


def put(http, upload_id, data, offset):
    return http.put(f"/uploads/{upload_id}", params={"offset": offset}, content=data)


def use(http, *ids):
    return http.post("/arrays", files=[("file", (None, i, UPLOAD_MEDIA_TYPE)) for i in ids])


def test_chunks_count_once_and_in_order(http):
    data = npy(values := np.arange(3000.0))
    upload = begin(http, data, **{"Idempotency-Key": "frames"}).json()["id"]
    assert put(http, upload, data[:9000], 0).json()["received"] == 9000
    assert "has 9000 bytes" in refusal(put(http, upload, data[:9000], 0), 409)
    assert "has 9000 bytes" in refusal(put(http, upload, data[9001:], 9001), 409)
    assert "no part of a file" in refusal(put(http, upload, data, 9000))
    assert "Only 9000 of" in refusal(use(http, upload))
    again = begin(http, data, **{"Idempotency-Key": "frames"}).json()
    assert (again["id"], again["received"]) == (upload, 9000)
    put(http, upload, data[9000:], 9000).raise_for_status()
    array = use(http, upload).json()
    assert http.delete(f"/uploads/{upload}").status_code == 204
    assert array["filename"] == "frames.npy"
    np.testing.assert_array_equal(loaded(http.get(f"/arrays/{array['id']}/data")), values)
    assert "no such upload" in refusal(use(http, upload))


@pytest.fixture
def in_small_chunks(monkeypatch):
    monkeypatch.setattr(uploads, "WORTH_CHUNKS", 1 << 16)
    monkeypatch.setattr(uploads, "SMALL_FILE_BYTES", 1 << 14)
    monkeypatch.setattr(uploads, "CHUNK_BYTES", 1 << 15)


class Unreliable(httpx.HTTPTransport):
    """Loses the answer to the second chunk, and everything after the `last`."""

    def __init__(self, last=np.inf):
        super().__init__()
        self.last, self.offsets = last, []

    def handle_request(self, request):
        if len(self.offsets) >= self.last:
            raise httpx.ConnectError("the line is down")
        response = super().handle_request(request)
        if request.method == "PUT":
            self.offsets.append(int(request.url.params["offset"]) >> 15)
            if len(self.offsets) == 2:
                response.close()
                raise httpx.ReadError("the answer was lost")
        return response


def through(transport, service):
    client = Client(service.url, "", retry_seconds=0, upload_retry_seconds=1)
    client._connection.http.close()
    client._connection.http = httpx.Client(base_url=service.url, transport=transport, timeout=120)
    return client


def test_a_client_sends_only_what_is_missing(service, tmp_path, in_small_chunks, capsys):
    np.save(path := tmp_path / "A.npy", P.matrix)
    with through(first := Unreliable(last=5), service) as client, pytest.raises(ServiceError):
        client.submit(path, P.amplitudes)
    with through(second := Unreliable(), service) as client:
        job = client.submit(path, P.amplitudes, progress=True)
        assert error_of(client.result(job["id"]).estimate, P.signal) < 1e-6
    assert (first.offsets, second.offsets) == ([0, 1, 1, 2, 3], [4, 5, 5, 6, 7, 8])
    assert job["inputs"]["matrix"]["filename"] == "A.npy"
    assert "uploading: 100%" in capsys.readouterr().err


def test_a_changed_file_is_sent_anew(service, http, tmp_path, in_small_chunks):
    np.save(path := tmp_path / "A.npy", P.matrix)
    with through(Unreliable(last=4), service) as client, pytest.raises(ServiceError):
        client.upload(path)
    np.save(path, -P.matrix)
    with through(Unreliable(), service) as client:
        array = client.upload(path)
    np.testing.assert_array_equal(loaded(http.get(f"/arrays/{array['id']}/data")), -P.matrix)


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    limits = {"max_body_bytes": 100_000, "max_parts": 4, "upload_seconds": 6, "open_seconds": 2}
    with Deployment(tmp_path_factory.mktemp("impatient"), **limits) as service:
        yield service, Keys(open_files(Settings(data_dir=service.data)))


def test_uploads_keep_to_owners_and_limits_and_abandoned_ones_go(impatient):
    (service, keys), data = impatient, npy(np.arange(8000.0))
    with (
        service.http(headers={"X-API-Key": keys.create("ann")}) as ann,
        service.http(headers={"X-API-Key": keys.create("bob")}) as bob,
    ):
        assert "MAX_BODY_BYTES" in refusal(begin(ann, bytes(100_001)), 413)
        upload = begin(ann, data).json()["id"]
        put(ann, upload, io.BytesIO(data), 0).raise_for_status()
        assert len(service.blobs()) == 1
        assert "MAX_BODY_BYTES" in refusal(use(ann, upload, upload), 413)
        refusal(put(bob, upload, data, 0), 404)
        refusal(bob.delete(f"/uploads/{upload}"), 404)
        assert "no such upload" in refusal(use(bob, upload))
        assert [begin(ann, data).status_code for _ in range(4)] == [201, 201, 201, 429]
        eventually(lambda: not service.blobs())
        refusal(ann.get(f"/uploads/{upload}"), 404)


def test_a_forgotten_scan_is_closed_and_solved(impatient):
    service, keys = impatient
    scan = simulated_scan(Recipe(frame=(16, 16), frames=36))
    with Client(service.url, keys.create("eve")) as client:
        job_id = client.submit(**scan.request(), open=True, max_iterations=3)["id"]
        assert "no frames came" in " ".join(client.result(job_id, timeout=120).warnings)
        with pytest.raises(ServiceError, match="closed because no frames came"):
            client.add_frames(job_id, scan.exposure.readings[0], scan.positions[0])
        client.delete(job_id)
