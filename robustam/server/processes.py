"""Keeping child processes alive, and leaving none behind."""

import ctypes
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

log = logging.getLogger(__name__)

_PR_SET_PDEATHSIG = 1
_QUICK_DEATH_SECONDS = 5


class Process(Protocol):
    @property
    def pid(self) -> int: ...
    def poll(self) -> int | None: ...


@dataclass
class Child:
    name: str
    start: Callable[[], Process]
    stop_seconds: float = 5
    process: Process | None = None
    started_at: float = 0
    pause: float = 0

    @property
    def is_running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def keep_running(self) -> None:
        """Start it if need be, waiting longer each time that it dies at once."""
        if self.is_running:
            return
        now = time.monotonic()
        if self.process is not None:
            log.warning("%s ended with status %s, and starts again", self.name, self.process.poll())
            self._kill_group()
            quick = now - self.started_at < _QUICK_DEATH_SECONDS
            self.pause = min(2 * self.pause + 0.1, 3) if quick else 0
            self.process, self.started_at = None, now
        if now >= self.started_at + self.pause:
            self.process, self.started_at = self.start(), now

    def _kill_group(self) -> None:
        if self.process is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)


def stop(children: Sequence[Child]) -> None:
    """Ask them to end, then end them and whatever they started."""
    began = time.monotonic()
    for child in children:
        if child.process is not None and child.is_running:
            os.kill(child.process.pid, signal.SIGTERM)
    for child in children:
        while child.is_running and time.monotonic() - began < child.stop_seconds:
            time.sleep(0.02)
        child._kill_group()
        while child.is_running:
            time.sleep(0.01)


def detach() -> None:
    """In a new child: lead a group of its own, out of Ctrl-C's reach, and die with the parent."""
    os.setpgid(0, 0)
    die_with_parent()


def die_with_parent(how: int = signal.SIGKILL) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(how))


def spawn(command: Sequence[str], **options: Any) -> Process:
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, preexec_fn=detach, **options)


def module_command(module: str, *arguments: str) -> list[str]:
    """With -P, so that a user's own app.py or worker.py cannot shadow ours."""
    return [sys.executable, "-P", "-m", module, *arguments]


class StopSignal:
    """True once SIGTERM, SIGINT or SIGHUP has come."""

    def __init__(self) -> None:
        self.received = False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._receive)

    def __bool__(self) -> bool:
        return self.received

    def _receive(self, *_: object) -> None:
        self.received = True
