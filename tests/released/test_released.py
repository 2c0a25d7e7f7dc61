"""What was released keeps working: its interface only grows, and its data open."""

import json
import tarfile

import numpy as np
import pytest

from benchmarks.deployment import Deployment
from robustam import Client, ServiceError
from robustam.settings import Settings
from robustam.store.store import open_files
from tests.released.record import HERE, surface
from tests.support import error_of, loaded, small_problem

PROSE = {"description", "summary", "title", "examples", "info"}
releases = pytest.mark.parametrize(
    "release", [path.parent for path in HERE.glob("*/openapi.json")], ids=lambda p: p.name
)


def losses(old, new, place="", names=False):
    """What `old` promises and `new` does not. Under `properties`, keys are names, never prose."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [
            loss
            for key in old
            if names or key not in PROSE
            for loss in losses(old[key], new.get(key), f"{place}/{key}", key == "properties")
        ]
        is_input = old.get("additionalProperties") is False
        return (
            found
            + [
                f"{place}: {name} is now required"
                for name in new.get("required", [])
                if name not in old.get("required", [])
            ]
            if is_input
            else found
        )
    if isinstance(old, list) and isinstance(new, list):
        return [f"{place}: {item}" for item in old if all(losses(item, other) for other in new)]
    return [] if old == new else [f"{place}: {old} became {new}"]


def test_the_comparison_notices_what_is_lost():
    old = {"additionalProperties": False, "properties": {"title": {"enum": [1, 2]}}}
    assert not losses(old, old | {"properties": {"title": {"enum": [1, 2, 3]}, "more": {}}})
    assert losses(old, old | {"properties": {"title": {"enum": [1]}}})
    assert losses(old, old | {"required": ["title"]})


@releases
def test_the_interface_only_grows(http, release):
    assert (
        losses(json.loads((release / "openapi.json").read_text()), http.get("/openapi.json").json())
        == []
    )
    assert set(json.loads((release / "surface.json").read_text())) <= set(surface())


@releases
def test_a_stored_folder_opens_whole(tmp_path, release):
    with tarfile.open(release / "data.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected, p = json.loads((release / "expected.json").read_text()), small_problem()
    headers = {"X-API-Key": expected["key"]}
    with (
        Deployment(tmp_path) as service,
        Client(service.url, expected["key"]) as client,
        service.http(headers=headers) as http,
    ):
        for job in expected["ended"]:
            assert losses(job, client.job(job["id"])) == []
        first = expected["ended"][0]
        assert client.result(first["id"]).estimate.tolist() == first["result"]["estimate"]
        matrix = loaded(http.get(f"/arrays/{expected['array']['id']}/data"))
        np.testing.assert_array_equal(matrix, p.matrix)
        assert (
            client.submit(matrix, p.amplitudes, idempotency_key="first", label="Größe")["id"]
            == first["id"]
        )
        for job in expected["unfinished"]:
            assert error_of(client.result(job).estimate, p.signal) < 1e-6


def test_a_folder_is_marked_so_that_releases_without_a_journal_refuse_it(tmp_path):
    (tmp_path / "format").write_text("1\n")
    assert open_files(Settings(data_dir=tmp_path)).read("format") == b"2\n"


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "format").write_text("999")
    with pytest.raises(ServiceError, match="format 999"):
        open_files(Settings(data_dir=tmp_path))
