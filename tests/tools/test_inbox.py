import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.deployment import Deployment
from robustam import Client
from tests.support import error_of, eventually, small_problem

P = small_problem()
FILES = 10


def write_slowly(folder):
    """Text, of which any beginning is a valid file, with pauses longer than the settling time."""
    for number in range(1, FILES + 1):
        lines = [f"{value!r}\n" for value in (number * P.amplitudes).tolist()]
        with (folder / f"scan_{number}.csv").open("w") as file:
            for half in (lines[:60], lines[60:]):
                file.writelines(half)
                file.flush()
                time.sleep(0.5)


def test_each_file_ends_with_exactly_one_job(tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    np.save(inbox / "matrix.npy", P.matrix)
    (inbox / "template.json").write_text(json.dumps({"operator": {"matrix": "matrix.npy"}}))
    (inbox / "broken.csv").write_text("1\n2\nthree\n4")

    def finished():
        return len(list(inbox.glob("scan_*.result.json")))

    with Deployment(tmp_path, lease_seconds=3) as service, ThreadPoolExecutor(1) as instrument:
        command = [
            sys.executable,
            "-m",
            "robustam",
            "watch",
            inbox,
            "--request",
            inbox / "template.json",
        ]
        command += ["--server", service.url, "--settle", "0.2"]
        watcher = subprocess.Popen(command)
        try:
            eventually((inbox / "broken.csv.result.json").exists)
            instrument.submit(write_slowly, inbox)
            eventually(lambda: finished() >= 2)
            watcher.kill()
            watcher.wait()
            # As if the kill had come between a submission and its receipt.
            (inbox / "scan_2.csv.result.json").unlink()
            watcher = subprocess.Popen(command)
            eventually(lambda: finished() >= 4)
            service.kill_everything()
            service.start()
            eventually(lambda: finished() == FILES)
        finally:
            watcher.kill()
            watcher.wait()
        with Client(service.url, "") as client:
            labels = sorted(job["label"] for job in client.jobs())

    assert labels == sorted(f"scan_{number}.csv" for number in range(1, FILES + 1))
    for number in range(1, FILES + 1):
        assert (
            error_of(np.load(inbox / f"scan_{number}.csv.estimate.npy"), number * P.signal) < 1e-6
        )
    assert (
        '"three" in line 3'
        in json.loads((inbox / "broken.csv.result.json").read_text())["error"]["cause"]
    )
