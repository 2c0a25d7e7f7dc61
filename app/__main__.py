"""`robustam api`: uvicorn, on the supervisor's socket if one is passed."""

import gc
import socket
import sys

import uvicorn
from setproctitle import setproctitle

from robustam.errors import RobustamError
from robustam.server import logs
from robustam.server.supervisor import listening_socket
from robustam.settings import Settings


def main() -> None:
    settings = Settings()
    logs.configure(settings.log_level)
    listener = (
        socket.socket(fileno=int(sys.argv[1])) if sys.argv[1:] else listening_socket(settings)
    )
    setproctitle("robustam api (uvicorn)")
    from app.factory import create_app

    app = create_app(settings)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=int(settings.drain_seconds) + 1,
    )
    server = uvicorn.Server(config)
    app.state.service.changes.is_closing = lambda: server.should_exit
    gc.freeze()  # or every full collection walks the libraries, and stalls all requests
    server.run([listener])


if __name__ == "__main__":
    try:
        main()
    except RobustamError as error:
        sys.exit(f"robustam: {error}")
