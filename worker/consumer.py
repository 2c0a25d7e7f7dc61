"""One Celery worker and its pool."""

import multiprocessing
import os
import signal
import socket
import time
import warnings
from contextlib import suppress
from typing import Any

import redis
from celery import signals
from celery.exceptions import SecurityWarning, WorkerLostError

from robustam.settings import Settings
from robustam.store.ledger import Claim
from robustam.store.messages import TASK_NAME, queue_name
from robustam.store.store import Store
from worker.attempt import run_task
from worker.celery_app import celery_app
from worker.lease import LeaseKeeper
from worker.watchdog import start_watchdog


def consume(settings: Settings, lanes: tuple[str, ...], slots: int) -> None:
    app, store = celery_app(settings), Store(settings)
    drain_deadline = multiprocessing.RawValue("d", float("inf"))  # shared with the pool
    keeper = LeaseKeeper(store.ledger, lambda: float(drain_deadline.value))

    def run(task: Any, job: str, part: int) -> None:
        keeper.idle_since = time.monotonic()  # a stale message, which gets no lease, is work too
        run_task(store, keeper, Claim(job, part, token=task.request.id))

    def start_keeper(**_: Any) -> None:
        keeper.start()
        start_watchdog(keeper, lanes)

    def begin_drain(**_: Any) -> None:
        drain_deadline.value = min(drain_deadline.value, time.monotonic() + settings.drain_seconds)
        signal.alarm(int(min(settings.drain_seconds, 1e6)) + 10)  # ends a shutdown that hangs

    def note_death(task_id: str, exception: BaseException, args: Any, **_: Any) -> None:
        """Sooner than the lease would run out, and with the reason."""
        if isinstance(exception, WorkerLostError):
            how = str(exception).partition(": ")[2].partition(" Job")[0]
            with suppress(redis.RedisError):
                store.ledger.lose(
                    Claim(args[0], args[1], task_id), f"its process was killed or crashed ({how})"
                )

    def watch_pool(sender: Any, **_: Any) -> None:
        """Left alone, Celery looks for dead pool processes only every five seconds."""
        sender.timer.call_repeatedly(0.25, sender.pool.maintain_pool)

    def keep_our_logging(**_: Any) -> None:
        pass

    app.task(name=TASK_NAME, bind=True)(run)
    signals.setup_logging.connect(keep_our_logging)
    signals.worker_process_init.connect(start_keeper)
    signals.worker_shutting_down.connect(begin_drain)
    signals.worker_ready.connect(watch_pool)
    signals.task_failure.connect(note_death)
    # Running as root is a danger with pickled messages, which are never accepted.
    warnings.simplefilter("ignore", SecurityWarning)
    app.Worker(
        hostname=f"{'+'.join(lanes)}-{os.getpid()}@{socket.gethostname()}",
        queues=[queue_name(lane) for lane in lanes],
        concurrency=slots,
        pool_cls="prefork",
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()
