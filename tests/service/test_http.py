"""What HTTP's own rules ask: repeated headers, the end of an event stream, and sub-paths."""

import re
from urllib.parse import urljoin

import httpx
import pytest

from benchmarks.deployment import Deployment
from robustam import Client
from robustam.settings import Settings
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.proxy import mounted
from tests.support import ENDLESS, json_request, npy, refusal, small_problem

P = small_problem()


def test_a_repeated_header_is_one_list(http, client):
    prefer = [("Prefer", "respond-async"), ("Prefer", "wait=60")]
    assert http.post("/recover", json=json_request(P), headers=prefer).status_code == 200
    job = client.submit(P.matrix, P.amplitudes, options=ENDLESS, time_limit=0.5)["id"]
    assert http.get(f"/jobs/{job}", headers=prefer).json()["status"] == "succeeded"
    accept = [("Accept", "application/pdf"), ("Accept", "text/csv")]
    assert "text/csv" in http.get(f"/jobs/{job}/estimate", headers=accept).headers["content-type"]


@pytest.mark.parametrize("matrix", [P.matrix, P.matrix[:, [0, 1, 1]]], ids=["succeeded", "failed"])
def test_a_reconnect_gets_204_once_the_end_was_told(http, client, matrix):
    path = client.submit(matrix, P.amplitudes)["links"]["events"]
    *earlier, last = ["0", *re.findall(r"^id: (.*)$", http.get(path).text, re.M)]
    assert http.get(path, headers={"Last-Event-ID": last}).status_code == 204
    assert "event: status" in http.get(path, headers={"Last-Event-ID": earlier[-1]}).text


def check_under(url, key=""):
    """Follows every address that the service gives, as a browser would."""
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    with httpx.Client(trust_env=False, headers=headers, timeout=90) as http:

        def follow(address, base=f"{url}/"):
            answer = http.get(urljoin(base, address))
            assert answer.status_code == 200, (address, answer.text)
            return answer

        for _ in range(2):
            sent = http.post(f"{url}/recover", json=json_request(P), headers={"Prefer": "wait=60"})
        assert follow(sent.headers["location"]).json()["links"] == sent.json()["links"]
        for link in sent.json()["links"].values():
            follow(link)
        assert sent.json()["links"]["self"] in follow(sent.json()["links"]["events"]).text
        follow(http.post(f"{url}/arrays", files={"file": npy(P.matrix)}).headers["location"])
        follow(follow(follow("jobs?limit=1").json()["next"]).json()["jobs"][0]["links"]["self"])
        http.headers.pop("Authorization", None)
        for page in ("", "docs"):
            addresses = re.findall(r"""(?:href=|src=|url: )["']([^#"']+)""", follow(page).text)
            assert len(addresses) > 3
            for address in addresses:
                follow(address, f"{url}/{page}")
        assert urljoin(url, follow("openapi.json").json()["servers"][0]["url"]) == url
    with Client(url, key) as client:
        assert client.recover(client.upload(P.matrix), P.amplitudes).verdict == "exact"


@pytest.mark.parametrize("prefix", ["/tools/phase", "/jobs"])
def test_under_a_sub_path_that_the_proxy_tells(service, prefix):
    with mounted(service, prefix, headers={"X-Forwarded-Prefix": prefix}) as origin:
        check_under(origin + prefix)


@pytest.mark.parametrize("prefix", ["//other.example", "/a'b", "/../a", "a"])
def test_a_prefix_that_is_no_plain_path_is_ignored(http, prefix):
    answer = http.post("/recover", json=json_request(P), headers={"X-Forwarded-Prefix": prefix})
    assert answer.headers["location"].startswith("/jobs/")


def test_under_a_sub_path_that_is_set_and_with_keys(tmp_path):
    forwarded = {"X-Forwarded-For": "127.0.0.1"}
    with Deployment(tmp_path, root_path="/tools/phase/") as service:
        key = Keys(open_files(Settings(data_dir=service.data))).create("lab")
        for strips in (True, False):
            with (
                mounted(service, "/tools/phase", strips, forwarded) as origin,
                httpx.Client(base_url=origin, trust_env=False) as http,
            ):
                check_under(url := f"{origin}/tools/phase", key)
                refusal(http.get(f"{url}/jobs"), 401)
                # As a script does that appends a link to its base address.
                assert http.get(f"{url}/tools/phase/healthz").status_code == 200
                if not strips:
                    assert http.get(url).headers["location"] == "/tools/phase/"
