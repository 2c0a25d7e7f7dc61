"""A whole service on a free port, for the demo, the tests and the benchmarks."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from robustam.errors import ServiceError
from robustam.server.processes import die_with_parent, module_command

_START_SECONDS = 300  # the first start compiles the kernels


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def start(command: str, log: Path, **settings: object) -> subprocess.Popen[bytes]:
    """Run `robustam COMMAND` with these settings, and none from our own environment."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("ROBUSTAM_")
    }
    environment |= {f"ROBUSTAM_{name.upper()}": str(value) for name, value in settings.items()}
    with log.open("ab") as output:
        return subprocess.Popen(
            module_command("robustam", command),
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            preexec_fn=lambda: die_with_parent(signal.SIGTERM),
        )


def wait_until_ready(
    url: str, process: subprocess.Popen[bytes], log: Path, workers: int = 1
) -> None:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as http:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if http.get(f"{url}/readyz").json().get("workers", 0) >= workers:
                    return
            time.sleep(0.1)
    raise ServiceError(
        503, "The service did not start.", f"Its log ends: {log.read_text()[-2000:]}"
    )


@contextmanager
def temporary_service(
    folder: Path, workers: int = 1, **settings: object
) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    """Gives its URL and its supervisor. The data and the log go in `folder`."""
    port, log = free_port(), folder / "log"
    process = start("serve", log, port=port, data_dir=folder / "data", workers=workers, **settings)
    try:
        wait_until_ready(url := f"http://127.0.0.1:{port}", process, log, workers)
        yield url, process
    finally:
        process.terminate()
        process.wait()
