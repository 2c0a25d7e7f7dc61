"""Helpers that many tests share."""

import io
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from robustam.simulate import gaussian_problem
from robustam.simulate.patterns import pattern_problem
from solvers.runtime.arrays import distance

ROOT = Path(__file__).parents[1]
PAPER_MODELS = ("zero", "cauchy", "uniform")
SCAN = "PETRAIII_P25_Near_Field_Ptycho.cxi"
MODELS = (*PAPER_MODELS, "shuffle")
PAPER = {"refine": False, "initializer": "median-spectral"}
#: Options under which a job runs until it is stopped.
ENDLESS = {"refine": False, "tolerance": 0, "max_iterations": 10**9}


def require(available, reason):
    """Skip on a developer's machine, and fail in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    require(path.exists(), f"the public data set is not at {path}")
    return path


def code_blocks(page):
    """The (language, code) of each example that is meant to run."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)


def run_beside(service, folder, *command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "ROBUSTAM_URL": service.url}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def error_of(estimate, truth):
    return float(distance(np.ravel(estimate)[None], np.ravel(truth)[None])[0])


def npy(values):
    buffer = io.BytesIO()
    np.save(buffer, values)
    return buffer.getvalue()


def loaded(response):
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


def small_problem(seed=0):
    return gaussian_problem(12, 120, 0.2, "cauchy", seed=seed)


def pattern_in_shares():
    """A request that is just large enough for its starts to be spread."""
    return pattern_problem((270, 256), oversampling=10).request() | {"nonnegative": True}


def json_request(problem, **fields):
    operator = {"type": "matrix", "matrix": problem.matrix.tolist()}
    return {"operator": operator, "amplitudes": problem.amplitudes.tolist()} | fields


def post(http, request=None, wait=60, headers=None, **parts):
    """A multipart POST /recover. A part is an array, bytes, or a (name, bytes) pair."""
    files = [
        (
            name,
            value
            if isinstance(value, tuple)
            else (name, value if isinstance(value, bytes) else npy(value)),
        )
        for name, value in parts.items()
    ]
    files += [("request", (None, json.dumps(request)))] if request is not None else []
    return http.post("/recover", files=files, headers={"Prefer": f"wait={wait}"} | (headers or {}))


def upload(http, *files, **fields):
    """POST /arrays with paths or (name, bytes) pairs."""
    pairs = [(f.name, f.read_bytes()) if isinstance(f, Path) else f for f in files]
    return http.post("/arrays", files=[("file", pair) for pair in pairs], data=fields)


def values_of(http, *files, **fields):
    response = upload(http, *files, **fields)
    assert response.status_code == 201, response.text
    return loaded(http.get(f"/arrays/{response.json()['id']}/data?format=npy"))


def refusal(response, *statuses):
    """The text of a problem document that names a cause and a mend."""
    assert response.status_code in (statuses or (422,)), response.text[:500]
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["cause"]
    assert problem["mend"]
    assert "Traceback" not in response.text
    return problem["detail"]


def eventually(condition, seconds=90):
    """The first true value of `condition()`. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value


def when_tracing(client, job_id, entries=1):
    def running():
        job = client.job(job_id)
        return len((job["result"] or {}).get("trace", [])) >= entries and job

    return eventually(running)
