"""Two APIs and two workers with folders of their own, sharing only Redis and S3."""

import json
import shutil
import subprocess
import sys
from contextlib import ExitStack

import boto3
import numpy as np
import psutil

from benchmarks.deployment import kill
from robustam import Client
from robustam.server.temporary import free_port, start, wait_until_ready
from tests.support import ENDLESS, error_of, eventually, require, small_problem, when_tracing


def is_listening(process, port):
    return any(c.laddr.port == port for c in psutil.Process(process.pid).net_connections())


def test_a_job_survives_the_death_of_one_of_two_workers(tmp_path, monkeypatch):
    require(shutil.which("redis-server"), "redis-server is not installed")
    dummy = {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in dummy.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    redis_port, s3_port, *api_ports = (free_port() for _ in range(4))
    shared = {
        "redis_url": f"redis://127.0.0.1:{redis_port}/0",
        "s3_url": "s3://lab/robustam",
        "s3_endpoint": f"http://127.0.0.1:{s3_port}",
        "lease_seconds": 3,
        "checkpoint_seconds": 0.2,
    }

    with ExitStack() as stack:

        def running(process):
            stack.callback(process.wait)
            stack.callback(process.terminate)
            return process

        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
        running(
            subprocess.Popen(
                [
                    "redis-server",
                    "--bind",
                    "127.0.0.1",
                    "--port",
                    str(redis_port),
                    "--appendonly",
                    "yes",
                ],
                **quiet,
            )
        )
        s3 = running(
            subprocess.Popen(
                [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(s3_port)],
                **quiet,
            )
        )
        eventually(lambda: is_listening(s3, s3_port))
        bucket = boto3.client("s3", endpoint_url=shared["s3_endpoint"])
        stack.callback(bucket.close)
        bucket.create_bucket(Bucket="lab")
        workers = {
            log: running(start("worker", log, data_dir=log.with_suffix(""), workers=1, **shared))
            for log in (tmp_path / "one.log", tmp_path / "two.log")
        }
        apis = {
            port: running(
                start(
                    "api", tmp_path / "api.log", port=port, data_dir=tmp_path / str(port), **shared
                )
            )
            for port in api_ports
        }
        for port, api in apis.items():
            wait_until_ready(f"http://127.0.0.1:{port}", api, tmp_path / "api.log", workers=2)
        first, second = (stack.enter_context(Client(f"127.0.0.1:{port}", "")) for port in api_ports)

        p = small_problem()
        job = second.submit(first.upload(p.matrix), p.amplitudes, options=ENDLESS, time_limit=3)[
            "id"
        ]
        when_tracing(first, job)
        (log,) = [log for log in workers if job in log.read_text()]
        victim = psutil.Process(workers.pop(log).pid)
        kill([victim, *victim.children(recursive=True)])

        result = first.result(job, timeout=120)
        assert error_of(result.estimate, p.signal) < 1e-6
        np.testing.assert_array_equal(second.result(job).estimate, result.estimate)
        (survivor,) = workers
        assert any(
            json.loads(line).get("attempt") == 2
            for line in survivor.read_text().splitlines()
            if job in line
        )

        def stored_blobs():
            return bucket.list_objects_v2(Bucket="lab", Prefix="robustam/blobs/")["KeyCount"]

        eventually(lambda: stored_blobs() == 3)
        np.testing.assert_array_equal(first.result(job).estimate, result.estimate)
        first.delete(job)
        eventually(lambda: stored_blobs() == 1)
