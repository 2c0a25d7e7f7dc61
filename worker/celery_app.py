"""How Celery is set up."""

from celery import Celery

from robustam.settings import Settings
from robustam.store.messages import URGENT, USUAL
from robustam.store.script import TIMEOUT_SECONDS


def celery_app(settings: Settings) -> Celery:
    url = settings.redis_url or ""
    if url.startswith("unix://"):
        url = url.replace("unix://", "redis+socket://", 1).replace("db=", "virtual_host=")
    app = Celery("robustam", set_as_current=False)
    app.conf.update(
        broker_url=url,
        broker_transport_options={
            "priority_steps": [URGENT, USUAL],
            "sep": ":",
            "socket_timeout": 2 * TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            # An acknowledgement that the broker misses would block its slot for good.
            "ack_emulation": False,
        },
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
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
