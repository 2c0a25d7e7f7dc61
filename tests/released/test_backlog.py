"""A released folder's scans open whole, and those that were queued run."""

import json
import tarfile

import pytest

from benchmarks.deployment import Deployment
from robustam import Client
from tests.released.record import HERE
from tests.released.record_backlog import small_scan
from tests.support import error_of

RECORDS = {path.parent: json.loads(path.read_text()) for path in HERE.glob("*/expected.json")}


@pytest.mark.parametrize(
    "release",
    [path for path, kept in RECORDS.items() if "queued_scans" in kept],
    ids=lambda p: p.name,
)
def test_stored_and_queued_scans(tmp_path, release):
    expected = RECORDS[release]
    assert expected["journalled"] > 0
    with tarfile.open(release / "data.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    with Deployment(tmp_path) as service, Client(service.url, expected["key"]) as client:
        job = expected["ended"][-1]
        stored = client.result(job["id"])
        assert stored.probe.real.tolist() == job["result"]["probe"]["real"]
        assert stored.estimate.imag.tolist() == job["result"]["estimate"]["imag"]
        assert stored.coverage.shape == stored.estimate.shape
        known, refined = map(client.result, expected["queued_scans"])
    assert known.verdict == "exact"
    assert error_of(known.estimate, small_scan()[2]) < 1e-5
    assert refined.verdict != "unreliable"
    assert refined.probe.shape == (12, 12)
