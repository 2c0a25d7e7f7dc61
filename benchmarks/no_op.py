"""A Celery task that does nothing, as a yardstick. Run as a module, it is the worker."""

import sys

from celery import Celery


def no_op() -> None:
    pass


def no_op_app(redis_url: str) -> Celery:
    url = redis_url.replace("unix://", "redis+socket://")
    app = Celery("no_op", broker=url, backend=url)
    app.task(name="no_op")(no_op)
    return app


if __name__ == "__main__":
    no_op_app(sys.argv[1]).Worker(concurrency=1, quiet=True, without_mingle=True).start()
