"""Requests to the service, which are repeated while it is unreachable or busy."""

import os
import time
from contextlib import suppress
from typing import Any

import httpx
import numpy as np

from robustam.client.parts import Json
from robustam.errors import ServiceError

DEFAULT_URL = "http://127.0.0.1:8000"
_PASSING_FAULTS = (429, 502, 503, 504)


class Connection:
    def __init__(
        self,
        url: str | None,
        api_key: str | None,
        retry_seconds: float,
        upload_retry_seconds: float,
    ) -> None:
        url = url or os.environ.get("ROBUSTAM_URL") or DEFAULT_URL
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        key = os.environ.get("ROBUSTAM_API_KEY") if api_key is None else api_key
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.http = httpx.Client(
            base_url=self.url,
            headers=headers,
            timeout=httpx.Timeout(900, connect=5),
            mounts={"all://127.0.0.1": None, "all://localhost": None},  # never through a proxy
        )
        self._retry_seconds, self._upload_retry_seconds = retry_seconds, upload_retry_seconds

    def json(self, method: str, path: str, **arguments: Any) -> Json:
        document: Json = self.request(method, path, **arguments).json()
        return document

    def request(
        self, method: str, path: str, mid_upload: bool = False, **arguments: Any
    ) -> httpx.Response:
        patience = max(self._retry_seconds, self._upload_retry_seconds * mid_upload)
        deadline, pause = np.inf, 0.1
        while True:
            try:
                response = self.http.request(method, path, **arguments)  # rewinds the files itself
            except httpx.TransportError as fault:
                cause = f"The service at {self.url} cannot be reached: {fault}."
                error = ServiceError(
                    0, cause, "Start it with `robustam serve`, or check the address."
                )
            else:
                # httpx ties the stream in a cycle, which would keep the bodies of many requests.
                response.stream = httpx.ByteStream(b"")
                if response.is_success:
                    return response
                error = _refusal(response)
                if response.status_code not in _PASSING_FAULTS:
                    raise error
            deadline = min(deadline, time.monotonic() + patience)  # from the first fault
            if time.monotonic() + pause > deadline:
                raise error
            time.sleep(pause)
            pause = min(2 * pause, 3)


def _refusal(response: httpx.Response) -> ServiceError:
    with suppress(ValueError, KeyError, TypeError):
        problem = response.json()
        return ServiceError(
            response.status_code, problem["cause"], problem["mend"], problem["field"]
        )
    return ServiceError(response.status_code, f"{response.status_code} {response.text[:300]}", "")
