"""Decodes uploads in throwaway processes, where a crash, a hang or a bomb harms nothing else."""

import multiprocessing
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import anyio
from setproctitle import setproctitle

from robustam.errors import InputError, RobustamError, TooLargeError
from robustam.settings import Settings
from solvers.runtime.threads import core_count

Outcome = TypeVar("Outcome")

_PRELOADED = ["app.decoding", "app.sandbox", "scipy.io"] + [
    f"robustam.formats.{name}"
    for name in ("numpy_files", "matlab", "hdf5", "images", "tiff", "detectors", "text")
]
_SLOWEST_BYTES_PER_SECOND = 1e6


class Sandbox:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(_PRELOADED)
        # More than the cores, so that a few slow files leave room for quick ones.
        self._slots = anyio.CapacityLimiter(core_count() + 4)

    def warm_up(self) -> None:
        self._run(0, int)

    async def run(self, size: float, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        """`size` is that of the input in bytes, which earns it time."""
        return await anyio.to_thread.run_sync(
            self._run, size, function, *arguments, limiter=self._slots
        )

    def _run(self, size: float, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        seconds = self.settings.decode_seconds + size / _SLOWEST_BYTES_PER_SECOND
        memory = 3 * self.settings.max_decoded_bytes + (2 << 30)
        receiver, sender = self._context.Pipe(duplex=False)
        process = self._context.Process(
            target=_serve, args=(sender, seconds, memory, function, arguments), daemon=True
        )
        with receiver:
            with sender:
                process.start()
            try:
                if not receiver.poll(seconds):
                    cause = (
                        f"The upload could not be decoded within {seconds:.0f} s: it may be "
                        "damaged."
                    )
                    raise InputError(
                        "request", cause, "Save it as .npy, or raise ROBUSTAM_DECODE_SECONDS."
                    )
                succeeded, value = receiver.recv()
            except EOFError:
                cause = (
                    "Decoding the upload crashed: it is damaged, or needs more memory than "
                    "there is."
                )
                raise InputError("request", cause, "Check the file, or save it as .npy.") from None
            finally:
                process.kill()
                process.join()
        if not succeeded:
            raise value
        outcome: Outcome = value
        return outcome


def _serve(
    sender: Connection,
    seconds: float,
    memory: int,
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
) -> None:
    setproctitle("robustam decoder")
    signal.alarm(int(seconds) + 2)  # in case the API is killed meanwhile
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":
        with suppress(OSError, ValueError):
            Path("/proc/self/oom_score_adj").write_text("1000")
            resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    try:
        sender.send((True, function(*arguments)))
    except MemoryError:
        cause = "The upload needs more memory to decode than is allowed."
        sender.send((False, TooLargeError("request", cause, "Send less, or send it as .npy.")))
    except (RobustamError, OSError) as error:
        sender.send((False, error))
