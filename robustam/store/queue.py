"""Celery's part: telling workers that a task waits. A message carries only the task's name."""

from celery import Celery

from robustam.settings import Settings
from robustam.store.ledger import TIMEOUT_SECONDS, Ledger, Task

TASK_NAME = "robustam.run"
# The ledger's script looks at the two lists that these priorities give each queue.
_URGENT, _USUAL = 0, 3


def queue_name(lane: str) -> str:
    return f"robustam.{lane}"


def has_messages(ledger: Ledger, lanes: tuple[str, ...]) -> bool:
    lists = [queue_name(lane) + suffix for lane in lanes for suffix in ("", f":{_USUAL}")]
    return bool(ledger.redis.exists(*lists))


def celery_app(settings: Settings) -> Celery:
    url = settings.redis_url or ""
    if url.startswith("unix://"):
        url = url.replace("unix://", "redis+socket://", 1).replace("db=", "virtual_host=")
    app = Celery("robustam", set_as_current=False)
    app.conf.update(
        broker_url=url,
        broker_transport_options={
            "priority_steps": [_URGENT, _USUAL],
            "sep": ":",
            "socket_timeout": 2 * TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            "max_retries": 0,
            # An acknowledgement that the broker misses would block its slot for good.
            "ack_emulation": False,
        },
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        task_publish_retry=False,
        task_ignore_result=True,
        # Leases give delivery its guarantees. Celery's late acknowledgement would only add
        # duplicates, and with it a restart of Redis kills the worker.
        task_acks_late=False,
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_lost_wait=0.1,
        worker_proc_alive_timeout=60,
        worker_pool_start_method="fork",
    )
    return app


def publish(app: Celery, lane: str, task: Task, urgent: bool = False) -> None:
    priority = _URGENT if urgent else _USUAL
    app.send_task(TASK_NAME, (task.job, task.part), queue=queue_name(lane), priority=priority)
