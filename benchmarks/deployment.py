"""A `robustam serve` whose processes can be found, measured and killed."""

import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self

import httpx
import psutil

from robustam.server.temporary import free_port, start, wait_until_ready
from robustam.settings import Settings
from robustam.store.ledger import Ledger

_TITLES = {
    "api": "robustam api",
    "broker": "valkey-server",
    "worker": "robustam worker",
    "celery": "MainProcess",
    "child": "PoolWorker",
}


class Deployment:
    def __init__(self, folder: Path, workers: int = 1, **settings: Any) -> None:
        self.data, self.log, self.workers = folder / "data", folder / "log", workers
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.settings: dict[str, Any] = {"port": port, "data_dir": self.data, "workers": workers}
        self.settings |= settings
        self.process: subprocess.Popen[bytes]

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, wait: bool = True) -> None:
        self.process = start("serve", self.log, **self.settings)
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self) -> None:
        wait_until_ready(self.url, self.process, self.log, self.workers)

    def stop(self) -> int:
        self.process.terminate()
        return self.process.wait()

    def http(self, **options: Any) -> httpx.Client:
        return httpx.Client(base_url=self.url, timeout=180, trust_env=False, **options)

    def processes(self, kind: str | None = None) -> list[psutil.Process]:
        """Only descendants of our own supervisor, and with no kind the supervisor too."""
        supervisor, found = psutil.Process(self.process.pid), []
        for process in [supervisor, *supervisor.children(recursive=True)]:
            with suppress(psutil.Error):
                if kind is None or _TITLES[kind] in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def kill_everything(self) -> None:
        kill(self.processes())
        self.process.wait()

    def ledger(self) -> Ledger:
        url = self.settings.get("redis_url", f"unix://{self.data}/broker/socket")
        return Ledger(Settings(redis_url=url))

    def wait_until_settled(self) -> None:
        """Until every blob is a file."""
        deadline = time.monotonic() + 60
        with closing(self.ledger()) as ledger:
            while ledger.blobs.journal_length():
                if time.monotonic() > deadline:
                    raise TimeoutError("the journal does not empty")
                time.sleep(0.05)

    def blobs(self) -> list[Path]:
        return list(self.data.glob("blobs/*/*"))


def kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
