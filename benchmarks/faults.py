"""Jobs through a storm of kill -9: none may be lost, answered twice, or wrong."""

import argparse
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.deployment import Deployment, kill
from robustam.client.session import Client
from robustam.errors import JobError
from robustam.simulate import gaussian_problem
from solvers.runtime.arrays import distance

KINDS = ("child", "worker", "api", "broker", "everything")


@dataclass
class Outcome:
    kills: Counter[str]
    stored: int
    results: int
    correct: int
    changed: int
    interrupted: int


def run(folder: Path, jobs: int, kills_per_kind: int, seed: int, **settings: Any) -> Outcome:
    chance = random.Random(seed)
    plan = list(KINDS) * kills_per_kind
    chance.shuffle(plan)
    with (
        Deployment(folder, workers=2, **settings) as service,
        Client(service.url, "", retry_seconds=300) as client,
        ThreadPoolExecutor(16) as instruments,
    ):

        def see_through(number: int) -> tuple[str, float, bytes]:
            # Some are tiny, so that their inputs and results pass through the journal.
            shape = (10, 160) if number % 3 == 1 else (40, 400)
            problem = gaussian_problem(*shape, 0.25, "shuffle", seed=seed * 100_000 + number)
            # Some take a few tenths of a second, so that kills find jobs at work.
            slow = (
                {"refine": False, "tolerance": 0, "max_iterations": 1500} if number % 3 == 0 else {}
            )
            job = client.submit(problem.matrix, problem.amplitudes, options=slow)["id"]
            try:
                estimate = client.result(job, timeout=120).estimate
                error = distance(estimate[None], problem.signal[None])[0]
            except (JobError, TimeoutError):
                return job, 1, b""
            return job, float(error), client.download(job)

        futures = []
        for index, kind in enumerate(plan):
            numbers = range(jobs * index // len(plan), jobs * (index + 1) // len(plan))
            wave = [instruments.submit(see_through, number) for number in numbers]
            futures += wave
            time.sleep(chance.uniform(0.005, 0.25))
            _strike(service, kind, chance)
            # A job struck three times is rightly failed, so each wave meets one kill.
            for future in wave:
                future.result()
            service.wait_until_ready()
        answers = [future.result() for future in futures]
        stored = list(client.jobs())
        with service.http() as http:
            metrics = dict(
                line.rpartition(" ")[::2] for line in http.get("/metrics").text.splitlines()
            )
        return Outcome(
            kills=Counter(plan),
            stored=len(stored),
            results=int(float(metrics['robustam_jobs_ended_total{status="succeeded"}'])),
            correct=sum(error < 1e-6 for _, error, _ in answers),
            changed=sum(bool(first) and client.download(job) != first for job, _, first in answers),
            interrupted=sum(job["attempts"] > 1 for job in stored),
        )


def _strike(service: Deployment, kind: str, chance: random.Random) -> None:
    if kind == "everything":
        service.kill_everything()
        service.start(wait=False)
    elif kind == "child":
        children = service.processes("child")
        busy = [child for child in children if child.status() == psutil.STATUS_RUNNING]
        kill([chance.choice(busy or children)])
    else:
        kill(service.processes(chance.choice(("worker", "celery")) if kind == "worker" else kind))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=500)
    parser.add_argument("--kills", type=int, default=30, help="of each kind")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--lease-seconds", type=float, default=3, help="short, to save waiting")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        outcome = run(
            Path(folder),
            options.jobs,
            options.kills,
            options.seed,
            lease_seconds=options.lease_seconds,
        )
    print(outcome)
    if {outcome.stored, outcome.results, outcome.correct} != {options.jobs} or outcome.changed:
        raise SystemExit("A job was lost, repeated or wrong.")
