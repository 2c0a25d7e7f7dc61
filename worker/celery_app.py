"""How Celery is set up."""

from celery import Celery
from kombu.entity import Queue

from robustam.settings import Settings
from robustam.store.ledger import LANES
from robustam.store.messages import URGENT, USUAL, queue_name
from robustam.store.script import TIMEOUT_SECONDS


def celery_app(settings: Settings) -> Celery:
    app = Celery("robustam", set_as_current=False)
    app.conf.update(
        broker_url="redis://ROBUSTAM_REDIS_URL",  # only a name for the log: see the transport
        broker_transport="worker.transport:Transport",
        broker_transport_options={
            "redis_url": settings.redis_url,
            "priority_steps": [URGENT, USUAL],
            "sep": ":",
            "socket_timeout": 2 * TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            # An acknowledgement that the broker misses would block its slot for good.
            "ack_emulation": False,
        },
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        # We push to the lists ourselves, and a Redis at `maxmemory` would refuse a declaration.
        task_queues=[Queue(queue_name(lane), no_declare=True) for lane in LANES],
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
