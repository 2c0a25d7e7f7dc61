"""Records a release as `record` does, with a backlog: scans, queued jobs and journalled blobs.

python -m tests.released.record_backlog NAME
"""

import json
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.deployment import Deployment
from robustam import Client
from robustam.settings import Settings
from robustam.store.keys import Keys
from robustam.store.ledger import Ledger
from robustam.store.store import open_files
from tests.broker import Broker
from tests.released.record import HERE, surface
from tests.support import ENDLESS, eventually, small_problem, when_tracing

_API_THAT_NEVER_SETTLES = (
    "import runpy; from robustam.store.store import Store; Store.settle = lambda self: False; "
    "runpy.run_module('app', run_name='__main__')"
)


def small_scan():
    """The operator, amplitudes and sample of a noiseless scan."""
    random = np.random.default_rng(3)
    sample = np.exp(0.5j * random.standard_normal((24, 24)))
    probe = np.exp(2j * np.pi * random.random((12, 12)))
    positions = np.mgrid[:13:3, :13:3].reshape(2, -1).T
    waves = np.array([probe * sample[r : r + 12, c : c + 12] for r, c in positions])
    amplitudes = np.abs(np.fft.fftshift(np.fft.fft2(waves, norm="ortho"), axes=(1, 2)))
    return {"type": "ptychography", "probe": probe, "positions": positions}, amplitudes, sample


def record_served(service, key):
    p, (scan, frames, _) = small_problem(), small_scan()
    refined = scan | {"refine_probe": True}
    with Client(service.url, key) as client, service.http() as http:
        matrix = client.upload(p.matrix)
        ended = [
            client.submit(matrix, p.amplitudes, idempotency_key="first", label="Größe"),
            client.submit(matrix, [p.amplitudes] * 2, batch_axis=0),
            client.submit(0 * p.matrix, p.amplitudes),
            client.submit(refined, frames, max_iterations=60),
        ]
        ended = [client.job(job["id"], wait=60) for job in ended]
        endless = {"options": ENDLESS, "max_iterations": 900_000, "time_limit": 2}
        interrupted = when_tracing(client, client.submit(matrix, p.amplitudes, **endless)["id"])
        expected = {"array": matrix, "ended": ended, "unfinished": [interrupted["id"]]}
        return expected, http.get("/openapi.json").json()


def record_journalled(service, key, expected):
    """With no worker, and an API that leaves small blobs in Redis."""
    p, (scan, frames, _) = small_problem(), small_scan()
    broker = Broker(service.data / "broker")
    broker.start()
    settings = Settings(**service.settings, redis_url=broker.url)
    command = [sys.executable, "-P", "-c", _API_THAT_NEVER_SETTLES]
    with (
        subprocess.Popen(command, env=settings.as_environment()) as api,
        Client(service.url, key) as client,
    ):
        eventually(lambda: list(client.jobs()))
        for gain in (1, 2, 3):
            job = client.submit(gain * p.matrix, gain * p.amplitudes)
            expected["unfinished"].append(job["id"])
        expected["queued_scans"] = [
            client.submit(scan | {"refine_probe": refines}, frames)["id"]
            for refines in (False, True)
        ]
        api.terminate()
    with closing(Ledger(settings)) as ledger:
        expected["journalled"] = ledger.blobs.journal_length()
    broker.kill()
    (broker.folder / "s").unlink()


def main(name):
    with tempfile.TemporaryDirectory() as folder:
        with Deployment(Path(folder), drain_seconds=0) as service:
            key = Keys(open_files(Settings(data_dir=service.data))).create("released")
            expected, openapi = record_served(service, key)
        record_journalled(service, key, expected)
        (target := HERE / name).mkdir()
        with tarfile.open(target / "data.tar.gz", "w:gz") as archive:
            archive.add(service.data, "data")
    (target / "openapi.json").write_text(json.dumps(openapi, indent=1))
    (target / "expected.json").write_text(json.dumps(expected | {"key": key}))
    (target / "surface.json").write_text(json.dumps(surface(), indent=0))


if __name__ == "__main__":
    main(sys.argv[1])
