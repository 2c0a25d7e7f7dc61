"""The OpenAPI document is true, and nothing that it allows breaks the service."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.deployment import Deployment
from robustam.schema.request import SolverOptions
from robustam.schema.responses import Job, JobResult
from solvers.baselines import BASELINES
from solvers.inner import INNER_SOLVERS
from solvers.mixing.search import INITIALIZERS
from tests.support import ROOT


def test_the_examples_run_and_the_answers_fit_their_schema(http):
    body = http.get("/openapi.json").json()["paths"]["/recover"]["post"]["requestBody"]
    examples = body["content"]["application/json"]["examples"]
    assert len(examples) >= 3
    for example in examples.values():
        job = http.post("/recover", json=example["value"], headers={"Prefer": "wait=60"}).json()
        assert Job.model_validate(job).verdict == "exact", example["summary"]
        assert (job.keys(), job["result"].keys()) == (
            Job.model_fields.keys(),
            JobResult.model_fields.keys(),
        )


def test_it_has_every_route_of_the_reference(http):
    def route(method, path):
        return method.upper(), re.sub(r"{\w+}", "{}", path)

    paths = http.get("/openapi.json").json()["paths"]
    described = {route(method, path) for path in paths for method in paths[path]}
    text = (ROOT / "docs/api.md").read_text()
    named = {route(*pair) for pair in re.findall(r"`(GET|POST|PUT|DELETE) (/[\w/{}]+)", text)}
    assert {("PUT", "/uploads/{}"), ("POST", "/jobs/{}/close")} <= named <= described


def test_the_docs_page_needs_no_other_host(http):
    addresses = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert addresses
    assert all(
        address.startswith("/") and http.get(address).status_code == 200 for address in addresses
    )


def test_the_schema_names_every_solver():
    def names(field):
        return set(get_args(SolverOptions.model_fields[field].annotation))

    assert names("inner_solver") == INNER_SOLVERS.keys()
    assert names("method") == {"robust-am", *BASELINES}
    assert names("initializer") == {"auto", *INITIALIZERS}


def test_schemathesis_finds_no_server_error(tmp_path):
    with Deployment(tmp_path) as service:
        options = (
            "--checks not_a_server_error --max-examples 15 --seed 1 --request-timeout 60 "
            "--generation-database none"
        )
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{service.url}/openapi.json",
            *options.split(),
        ]
        run = subprocess.run(
            [*command, "--phases", "examples,coverage,fuzzing"],
            capture_output=True,
            text=True,
            cwd=tmp_path,
        )
    assert run.returncode == 0, run.stdout[-5000:]


NUMBERS = st.one_of(st.sampled_from([0, 1, -1, 2, 3, None, 1e300, 1e-300]), st.floats(-9, 9))


def nested(shape):
    return st.lists(nested(shape[1:]), min_size=shape[0], max_size=shape[0]) if shape else NUMBERS


@st.composite
def requests(draw):
    """Well-formed requests of tiny sizes and nasty values, which reach the solvers."""
    k, h, w = draw(st.integers(1, 6)), draw(st.integers(1, 3)), draw(st.integers(1, 3))
    near = {"type": "fresnel", "wavelength": 1, "pixel_size": 1, "distance": 2}
    propagation = draw(st.sampled_from([{"type": "far-field"}, near]))
    kind = draw(st.sampled_from(["matrix", "hadamard", "coded-diffraction", "ptychography"]))
    positions = st.lists(
        st.lists(st.integers(-1, 2), min_size=2, max_size=2), min_size=k, max_size=k
    )
    operator, shape = {
        "matrix": ({"matrix": nested((k * h, w))}, (k * h,)),
        "hadamard": (
            {"shape": st.just([w]), "modulations": st.just(k), "seed": st.just(0)},
            (k, 1 << (w - 1).bit_length()),
        ),
        "coded-diffraction": (
            {"masks": nested((k, h, w)), "propagation": st.just(propagation)},
            (k, h, w),
        ),
        "ptychography": (
            {
                "probe": st.none() | nested((h, w)),
                "positions": positions,
                "propagation": st.just(propagation),
            },
            (k, h, w),
        ),
    }[kind]
    choices = [
        {},
        {"refine": False},
        *({"inner_solver": s} for s in INNER_SOLVERS),
        *({"method": m} for m in BASELINES),
        *({"initializer": i} for i in INITIALIZERS),
    ]
    return {
        "operator": {"type": kind} | draw(st.fixed_dictionaries(operator)),
        draw(st.sampled_from(["amplitudes", "intensities"])): draw(nested(shape)),
        "signal": draw(st.sampled_from([None, "real", "complex"])),
        "options": draw(st.sampled_from(choices)) | {"max_iterations": 90},
    }


@settings(max_examples=300)
@given(request=requests())
def test_no_request_gives_a_server_error_or_nan(http, request):
    response = http.post("/recover", json=request, headers={"Prefer": "wait=60"})
    assert response.status_code in (200, 422), response.text
    job = response.json()
    if response.status_code == 200:
        assert job["status"] == "succeeded" or job["error"]["status"] == 422, job["error"]
        assert "NaN" not in str(job["result"]).replace("(NaN)", "")
        assert "None" not in str((job["result"] and job["result"]["estimate"]) or "")
