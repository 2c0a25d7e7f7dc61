"""What a worker does between the iterations of a solve: traces, previews and checkpoints."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import redis

from robustam.result.preview import preview_step, thinned
from robustam.store.checkpoints import checkpoint_bundle
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Checkpoint, Observer, SoFar, TraceEntry
from worker.lease import Lease, Stopped

#: Stores a bundle as the task's "checkpoint" or "preview".
Keep = Callable[[str, dict[str, Any], dict[str, Array]], object]

_FIRST_PREVIEW_SECONDS, _PREVIEW_SECONDS = 0.5, 1.0
# However slow the store is, previews and checkpoints each take at most a tenth of the time.
_REST_FOR_EACH_SECOND = 10


class Watch(Observer):
    def __init__(
        self,
        lease: Lease,
        keep: Keep,
        shape: tuple[int, ...],
        checkpoint_seconds: float,
        drain_deadline: Callable[[], float],
    ) -> None:
        self.lease, self.keep, self.shape = lease, keep, shape
        self.interval, self.drain_deadline = checkpoint_seconds, drain_deadline
        self.next_checkpoint = time.monotonic() + self.interval
        self.next_preview = time.monotonic() + _FIRST_PREVIEW_SECONDS
        self._writer = ThreadPoolExecutor(1, "preview")
        self._writing: Future[None] | None = None

    def close(self) -> None:
        self._writer.shutdown()

    def wants_stop(self) -> bool:
        return self.lease.stop_asked

    def on_side_iteration(self) -> None:
        if self.lease.lost_at:
            raise Stopped

    def on_iteration(self, entry: TraceEntry) -> None:
        self.lease.trace.append(entry)
        self.on_side_iteration()

    def on_estimate(self, entry: TraceEntry, so_far: SoFar) -> None:
        began = time.monotonic()
        if began < self.next_preview or not (present := so_far()):
            return
        if self._writing:
            self._writing.result()
        self.next_preview = float("inf")
        bundle = preview_bundle(present, self.shape)
        self._writing = self._writer.submit(self._write_preview, *bundle, began)

    def _write_preview(
        self, summary: dict[str, Any], arrays: dict[str, Array], began: float
    ) -> None:
        """Beside the solve, which need not wait for a disk or a bucket."""
        try:
            with suppress(redis.RedisError, OSError, Stopped):
                self.keep("preview", summary, arrays)
        finally:
            rest = _REST_FOR_EACH_SECOND * (time.monotonic() - began)
            self.next_preview = began + max(_PREVIEW_SECONDS, rest)

    def wants_checkpoint(self) -> bool:
        return time.monotonic() > min(self.next_checkpoint, self.drain_deadline())

    def on_checkpoint(self, checkpoint: Checkpoint) -> None:
        began = time.monotonic()
        with suppress(redis.RedisError, OSError):
            self.keep("checkpoint", *checkpoint_bundle(checkpoint))
        now = time.monotonic()
        if now > self.drain_deadline():
            raise Stopped
        self.next_checkpoint = now + max(self.interval, _REST_FOR_EACH_SECOND * (now - began))


def preview_bundle(
    present: Checkpoint, shape: tuple[int, ...]
) -> tuple[dict[str, Any], dict[str, Array]]:
    signals = present.signals(shape)
    step = preview_step(signals.shape[1:])
    arrays = {"estimate": thinned(signals, step)}
    if present.coverage is not None:
        arrays["coverage"] = thinned(present.coverage.reshape(1, *signals.shape[1:]), step)[0]
    iteration = {"iteration": present.trace[-1]["iteration"]} if present.trace else {}
    return {"step": step} | iteration, arrays
