"""Prometheus metrics. Those of jobs come from the ledger, so every API process reports the same."""

from collections.abc import Iterator
from typing import get_args

import redis
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from robustam.schema.responses import ENDED, Status, Verdict
from robustam.store.ledger import Ledger


class Metrics(Collector):
    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.registry = ledger, CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._requests = Histogram(
            "robustam_http_request_seconds",
            "Time to answer",
            ["route", "status"],
            registry=self.registry,
        )

    def note_request(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).observe(seconds)

    def exposition(self) -> bytes:
        return generate_latest(self.registry)

    def collect(self) -> Iterator[Metric]:
        try:
            tables, workers = self.ledger.statistics(), self.ledger.worker_count()
        except redis.RedisError:
            tables, workers = {}, 0
        yield GaugeMetricFamily("robustam_broker_up", "Whether Redis answers", bool(tables))
        if not tables:
            return
        counters = tables["counters"]
        yield GaugeMetricFamily("robustam_workers", "Worker slots that are alive", workers)
        for name, meaning, key in (
            ("jobs_submitted", "Jobs accepted", "submitted"),
            ("leases_lost", "Attempts that lost their worker", "lost"),
            ("solve_seconds", "Time spent solving", "solve_seconds"),
        ):
            yield CounterMetricFamily(f"robustam_{name}", meaning, counters.get(key, 0))
        for kind, name, meaning, label, values in (
            (
                GaugeMetricFamily,
                "jobs",
                "Stored jobs",
                "status",
                {s: tables["statuses"].get(s, 0) for s in get_args(Status)},
            ),
            (
                GaugeMetricFamily,
                "tasks_waiting",
                "Tasks that wait for a worker",
                "lane",
                tables["waiting"],
            ),
            (
                CounterMetricFamily,
                "jobs_ended",
                "Jobs that ended",
                "status",
                {s: counters.get(s, 0) for s in ENDED},
            ),
            (
                CounterMetricFamily,
                "verdicts",
                "Results",
                "verdict",
                {v: counters.get(f"verdict:{v}", 0) for v in get_args(Verdict)},
            ),
        ):
            family = kind(f"robustam_{name}", meaning, labels=[label])
            for value, amount in values.items():
                family.add_metric([value], amount)
            yield family
