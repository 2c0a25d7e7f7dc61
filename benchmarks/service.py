"""The service through HTTP: latency, throughput, load, storage growth, and hostile uploads."""

import argparse
import gzip
import io
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from benchmarks.deployment import Deployment, kill
from robustam.client.session import Client
from robustam.simulate import gaussian_problem, simulated_request
from robustam.store.ledger import new_id

WAIT = {"Prefer": "wait=120"}


def median_seconds(action: Callable[[], Any], count: int) -> float:
    marks = [time.perf_counter()]
    for _ in range(count):
        action()
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks)))


def json_job(unknowns: int, seed: int) -> dict[str, Any]:
    p = gaussian_problem(unknowns, 8 * unknowns, 0.1, "cauchy", seed=seed)
    return {
        "operator": {"type": "matrix", "matrix": p.matrix.tolist()},
        "amplitudes": p.amplitudes.tolist(),
    }


def npy_job(unknowns: int, seed: int) -> dict[str, bytes]:
    p, files = gaussian_problem(unknowns, 8 * unknowns, 0.1, "cauchy", seed=seed), {}
    for name in ("matrix", "amplitudes"):
        np.save(buffer := io.BytesIO(), getattr(p, name))
        files[name] = buffer.getvalue()
    return files


def memory(processes: list[psutil.Process]) -> float:
    """Megabytes, with shared pages counted once."""
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 1e6


@contextmanager
def peak_memory(processes: Callable[[], list[psutil.Process]]) -> Iterator[list[float]]:
    readings, done = [memory(processes())], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            readings.append(memory(processes()))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        try:
            yield readings
        finally:
            done.set()


def latency(folder: Path) -> None:
    with Deployment(folder, workers=2) as service, service.http() as http:

        def job(bodies: Iterator[dict[str, Any]]) -> None:
            answer = http.post("/recover", headers=WAIT, **next(bodies))
            assert answer.json()["status"] == "succeeded"

        def batch(seed: int) -> dict[str, Any]:
            chance = np.random.default_rng(seed)
            matrix, signals = chance.normal(size=(80, 10)), chance.normal(size=(1000, 10))
            amplitudes = np.abs(signals @ matrix.T)
            wrong = chance.random(amplitudes.shape) < 0.1
            amplitudes[wrong] = np.abs(chance.standard_cauchy(wrong.sum()))
            return {"operator": matrix, "amplitudes": amplitudes, "batch_axis": 0}

        time.sleep(5)  # until the service has finished starting
        for how, bodies in {
            "JSON": [{"json": json_job(10, seed)} for seed in range(300)],
            ".npy files": [{"files": npy_job(10, seed)} for seed in range(300, 600)],
        }.items():
            seconds = median_seconds(partial(job, iter(bodies)), len(bodies))
            print(f"A tiny job as {how} takes {1e3 * seconds:.1f} ms.")
        with Client(service.url, "") as client:
            batches = iter([batch(seed) for seed in range(5)])
            seconds = median_seconds(lambda: client.recover(**next(batches)), 5)
        print(f"In a batch of 1,000, such a problem takes {seconds:.2f} ms.")


def throughput(folder: Path) -> None:
    def jobs_a_second(first_seed: int) -> float:
        seeds = range(first_seed, first_seed + 200)
        problems = [gaussian_problem(100, 800, 0.2, "cauchy", seed=seed) for seed in seeds]
        matrices = [client.upload(p.matrix) for p in problems]
        began = time.perf_counter()
        with ThreadPoolExecutor(8) as pool:
            jobs = list(pool.map(client.submit, matrices, [p.amplitudes for p in problems]))
        client.job(jobs[-1]["id"], wait=120)
        seconds = time.perf_counter() - began
        assert all(client.job(job["id"], wait=120)["verdict"] == "exact" for job in jobs)
        return 200 / seconds

    with Deployment(folder, workers=2) as service, Client(service.url, "") as client:
        time.sleep(5)
        rates = [jobs_a_second(seed) for seed in range(0, 1000, 200)]
    print(f"Small jobs a second: {np.median(rates):.0f} ({min(rates):.0f} to {max(rates):.0f}).")


def load(folder: Path) -> None:
    with Deployment(folder, workers=3) as service:

        def instrument(seeds: range) -> int:
            with service.http() as http:
                for seed in seeds:
                    address = (
                        http.post("/recover", json=json_job(10, seed))
                        .raise_for_status()
                        .headers["location"]
                    )
                    while (job := http.get(address).raise_for_status().json())[
                        "finished_at"
                    ] is None:
                        time.sleep(0.2)
                    assert job["status"] == "succeeded"
            return len(seeds)

        for first in range(0, 2000, 500):
            with ThreadPoolExecutor(50) as pool:
                done = sum(
                    pool.map(instrument, [range(first + i, first + 500, 50) for i in range(50)])
                )
            print(
                f"{first + done} jobs from 50 clients, no error: "
                f"{memory(service.processes()):.0f} MB in all."
            )


def growth(folder: Path) -> None:
    with Deployment(folder) as service, service.http() as http:
        job = http.post("/recover", json=json_job(10, 0), headers=WAIT).json()
        ledger, stored = service.ledger(), 1
        record = ledger.job(job["id"], "local") or {}
        fields: dict[str, Any] = {
            name: record[name] for name in ("lane", "label", "spec", "part_size")
        }

        def add(_: int) -> None:
            job_id = new_id()
            ledger.create(
                job_id,
                "local",
                once=None,
                blobs=record["blobs"].split(),
                arrays=[],
                parts=1,
                **fields,
            )
            ledger.cancel(job_id)

        for count in (1000, 100_000):
            with ThreadPoolExecutor(8) as pool:
                stored += len(list(pool.map(add, range(count - stored))))
            time.sleep(5)
            paths = (
                "/jobs",
                "/jobs?status=succeeded",
                "/jobs?cursor=500",
                job["links"]["self"],
                "/healthz",
            )
            times = [
                f"{path[:24]} {1e3 * median_seconds(partial(http.get, path), 200):.2f} ms"
                for path in paths
            ]
            print(
                f"{stored} jobs, {ledger.redis.info('memory')['used_memory_human']} in "
                f"Redis: {', '.join(times)}"
            )


@contextmanager
def memory_cap(processes: list[psutil.Process], size: int) -> Iterator[None]:
    """A control group of our own below the one that we run in. It needs root."""
    groups = dict(
        line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()
    )
    version_1 = "memory" in groups
    parent = (
        f"/sys/fs/cgroup/memory{groups['memory']}" if version_1 else f"/sys/fs/cgroup{groups['']}"
    )
    group = Path(parent, f"robustam-{os.getpid()}")
    group.mkdir()
    try:
        (group / ("memory.limit_in_bytes" if version_1 else "memory.max")).write_text(str(size))
        for process in processes:
            (group / "cgroup.procs").write_text(str(process.pid))
        yield
    finally:
        for pid in (group / "cgroup.procs").read_text().split():
            Path(parent, "cgroup.procs").write_text(pid)
        group.rmdir()


def limits(folder: Path) -> None:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (8_750_000_000,)}
    )
    bomb, large = gzip.compress(bytes(1 << 24)) * 600, folder / "large.npy"
    np.lib.format.open_memmap(large, "w+", float, (1 << 27,)).flush()
    service = Deployment(folder, workers=3)
    service.start(wait=False)
    try:
        with (
            memory_cap(service.processes(), 10**9),
            service.http() as http,
            Client(service.url, "") as client,
        ):
            service.wait_until_ready()
            attempts: dict[str, Callable[[], httpx.Response]] = {
                "An endless chunked body": lambda: http.post(
                    "/recover", content=(b" " * 2**20 for _ in range(2000))
                ),
                "A 10 GB gzip bomb": lambda: http.post("/arrays", files={"file": bomb}),
                "A header that declares 70 GB": lambda: http.post(
                    "/arrays", files={"file": header.getvalue()}
                ),
                "JSON nested 100,000 deep": lambda: http.post("/recover", content=b"[" * 100_000),
            }
            for name, attempt in attempts.items():
                began = time.perf_counter()
                print(f"{name}: {attempt().status_code} in {time.perf_counter() - began:.2f} s.")
            (api,) = service.processes("api")
            with peak_memory(lambda: [api, *api.children(recursive=True)]) as readings:
                client.upload(large)
            print(
                "A 1 GB upload grows the API, decoders included, by "
                f"{max(readings) - readings[0]:.0f} MB."
            )
            with peak_memory(service.processes) as readings:
                result = client.recover(
                    **simulated_request("hadamard", 512, 8, 0.25, "shuffle", 0, False, 0)
                )
            print(
                f"512 x 512, k = 8: {result.verdict}, with the whole service at "
                f"{max(readings):.0f} MB."
            )
    finally:
        service.stop()


def reactions(folder: Path) -> None:
    def seconds_until(condition: Callable[[], Any]) -> str:
        began = time.perf_counter()
        while not condition():
            time.sleep(0.02)
        return f"{time.perf_counter() - began:.1f} s"

    p = gaussian_problem(500, 5000, 0.3, "cauchy", noise=0.1)
    endless = {"refine": False, "tolerance": 0, "max_iterations": 10**9}
    with Deployment(folder) as service, Client(service.url, "") as client, service.http() as http:

        def running(**options: str) -> str:
            job = client.submit(p.matrix, p.amplitudes, options=endless | options)["id"]
            seconds_until(lambda: client.job(job)["status"] == "running")
            time.sleep(1.5)
            return job

        def has_stopped(job: str) -> bool:
            return any(
                job in line and "stop" in line for line in service.log.read_text().splitlines()
            )

        for solver in ("admm-lad", "admm-lp", "subgradient", "lp"):
            client.cancel(job := running(inner_solver=solver))
            print(f"Cancel stops {solver} in {seconds_until(partial(has_stopped, job))}.")
        job = running()

        def has_begun(attempt: int) -> bool:
            return bool(client.job(job)["attempts"] == attempt)

        for attempt, kind in enumerate(("child", "worker"), 2):
            kill(service.processes(kind))
            print(
                f"A job runs again {seconds_until(partial(has_begun, attempt))} after "
                f"kill -9 of its {kind}."
            )
        (broker,) = service.processes("broker")
        broker.suspend()
        began, status = time.perf_counter(), http.post("/recover", json=json_job(10, 0)).status_code
        broker.resume()
        print(f"With the broker frozen: {status} in {time.perf_counter() - began:.1f} s.")
        client.cancel(job)


def large_image(folder: Path) -> None:
    request = simulated_request("hadamard", 2048, 8, 0.25, "shuffle", 0, False, 0)
    with (
        Deployment(folder) as service,
        Client(service.url, "") as client,
        peak_memory(lambda: service.processes("child")) as readings,
    ):
        result = client.recover(**request)
    growth, size = max(readings) - readings[0], request["amplitudes"].nbytes / 1e6
    print(
        f"2048 x 2048, k = 8: error {result.trace[-1]['error']:.0e} in "
        f"{result.solve_seconds:.1f} s; the worker grew by {growth / size:.1f} times the "
        "amplitudes."
    )


PARTS = {
    part.__name__: part
    for part in (latency, throughput, load, growth, limits, reactions, large_image)
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args(arguments).only:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))
        sys.stdout.flush()
