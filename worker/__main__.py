"""`robustam worker`: Celery workers for both lanes, and the reconciler that watches over jobs."""

import gc
import multiprocessing
import signal
import time
from functools import partial

from setproctitle import setproctitle

from robustam.server import logs
from robustam.server.processes import Child, StopSignal, detach, stop
from robustam.settings import Settings
from robustam.store.store import Store
from solvers.runtime.threads import serial_blas
from solvers.warm_up import warm_up
from worker.consumer import consume
from worker.reconciler import Reconciler


class Fork:
    """Forked after the solvers are loaded, so that all workers share one copy of them."""

    def __init__(self, settings: Settings, lanes: tuple[str, ...], slots: int) -> None:
        def run() -> None:
            detach()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            consume(settings, lanes, slots)

        self._process = multiprocessing.get_context("fork").Process(target=run)
        self._process.start()
        self.pid = self._process.pid or 0

    def poll(self) -> int | None:
        return self._process.exitcode


def main() -> None:
    settings = Settings()
    logs.configure(settings.log_level)
    setproctitle("robustam worker")
    reconciler = Reconciler(Store(settings))
    warm_up()
    gc.freeze()
    stopping = StopSignal()
    # With more than one slot, one takes only small jobs, which then never wait behind long ones.
    plans = [(("small", "large"), max(settings.workers - 1, 1)), (("small",), 1)][
        : settings.workers
    ]
    children = [
        Child(
            f"worker for {'+'.join(lanes)} jobs",
            partial(Fork, settings, lanes, slots),
            settings.drain_seconds + 4,
        )
        for lanes, slots in plans
    ]
    try:
        with serial_blas():  # the forks inherit it, and need not switch for each job
            while not stopping:
                for child in children:
                    child.keep_running()
                reconciler.tick()
                time.sleep(0.1)
    finally:
        stop(children)


if __name__ == "__main__":
    main()
