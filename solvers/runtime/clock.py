"""The clock of every solve. It stands still while this process compiles or loads a kernel."""

import threading
import time


class PausingClock:
    """Pauses may nest, and overlap between threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pauses, self._stopped_at, self._skipped = 0, 0.0, 0.0

    def now(self) -> float:
        with self._lock:
            return (self._stopped_at if self._pauses else time.perf_counter()) - self._skipped

    def pause(self) -> None:
        with self._lock:
            if not self._pauses:
                self._stopped_at = time.perf_counter()
            self._pauses += 1

    def resume(self) -> None:
        with self._lock:
            if self._pauses == 1:
                self._skipped += time.perf_counter() - self._stopped_at
            # Someone else's numba code may have been compiling when we began to listen.
            self._pauses = max(self._pauses - 1, 0)


CLOCK = PausingClock()
