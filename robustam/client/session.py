"""The Python client of the service."""

import io
import json
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, Self
from urllib.parse import quote

import numpy as np

from robustam.calls.call import request_body
from robustam.calls.progress import Callback, Progress, Running, progress_display
from robustam.client.connection import Connection
from robustam.client.feed import Feed
from robustam.client.parts import Files, Json, as_parts, fingerprint, plain, size_of
from robustam.client.uploads import sent_ahead
from robustam.errors import JobError, ServiceError
from robustam.result.record import ARRAY_FIELDS, Result
from robustam.schema.request import OPERATOR_ARRAY_FIELDS
from robustam.schema.responses import ENDED

_WORTH_UPLOADING_ONCE = 1 << 16


class Client:
    """Sends arrays as binary, uploads a reused operator once, and retries safely.

    Parameters
    ----------
    url, api_key
        By default from ROBUSTAM_URL and ROBUSTAM_API_KEY.
    retry_seconds
        How long to keep trying while the service is unreachable or busy.
    upload_retry_seconds
        The same, once a large file is partly sent.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        retry_seconds: float = 60,
        upload_retry_seconds: float = 600,
    ) -> None:
        self._connection = Connection(url, api_key, retry_seconds, upload_retry_seconds)
        self.url = self._connection.url
        self._uploaded: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.http.close()

    def recover(
        self,
        operator: Any = None,
        amplitudes: Any = None,
        *,
        progress: Progress = False,
        callback: Callback | None = None,
        **fields: Any,
    ) -> Result:
        """Submit and wait. The arguments are those of `robustam.recover`."""
        job_id = self.submit(operator, amplitudes, progress=progress is True, **fields)["id"]
        return self.result(job_id, progress=progress, callback=callback)

    def submit(
        self,
        operator: Any = None,
        amplitudes: Any = None,
        *,
        idempotency_key: str | None = None,
        progress: bool = False,
        **fields: Any,
    ) -> Json:
        """Queue a job. Once this returns, the service has stored it durably.

        Large files go in chunks, with a bar if `progress`. After an interruption, the same call
        sends only what is missing of them.
        """
        headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        try:
            return self._submit(operator, amplitudes, fields, headers, progress)
        except ServiceError as error:
            is_array_gone = self._uploaded and (error.field or "").endswith(".id")
            if not (is_array_gone or error.field == "upload"):
                raise
        self._uploaded.clear()  # the service no longer has what we uploaded
        return self._submit(operator, amplitudes, fields, headers, progress)

    def add_frames(
        self,
        job_id: str,
        intensities: Any,
        positions: Any = None,
        *,
        idempotency_key: str | None = None,
    ) -> Json:
        """Add to a scan submitted with `open=True`. Once this returns, they are durable."""
        headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        files: Files = []
        body = {}
        with ExitStack() as stack:
            for name, value in (("intensities", intensities), ("positions", positions)):
                if value is not None:
                    parts, options = as_parts(name, value, stack)
                    files, body[name] = files + parts, {"part": name, **options}
            return self._post(f"{_job_path(job_id)}/frames", files, body, headers)

    def feed(self, job_id: str) -> Feed:
        """Like `add_frames`, but in the background. Use it in a `with` block, and call `add`."""
        return Feed(partial(self.add_frames, job_id))

    def close_scan(self, job_id: str) -> Json:
        """No more frames will come. `result` then waits for the solve of the whole scan."""
        return self._connection.json("POST", f"{_job_path(job_id)}/close")

    def rerun(self, job_id: str, operator: Json | None = None, **fields: Any) -> Json:
        """Queue a job's request again on the arrays that the server has, with these changes.

        `operator` holds only the fields of it that change, and None removes a field.
        """
        job = self.job(job_id)
        request = job["request"]
        for name in [*job["inputs"], *(("intensities", "positions") if job.get("live") else ())]:
            holder = request["operator"] if name in OPERATOR_ARRAY_FIELDS else request
            holder[name] = {"job": job_id, "array": name}
        request.pop("open", None)
        changed = request.pop("operator") | (operator or {})
        request |= fields | {"options": request["options"] | fields.get("options", {})}
        return self.submit({k: v for k, v in changed.items() if v is not None}, **request)

    def upload(self, array: Any, *, progress: bool = False, **reading: Any) -> Json:
        """Store an array or file. The answer can stand in for it in any number of jobs."""
        with ExitStack() as stack:
            files, options = as_parts("file", array, stack)
            return self._upload(files, options | reading, progress)

    def job(self, job_id: str, wait: float = 0) -> Json:
        return self._connection.json("GET", _job_path(job_id), headers={"Prefer": f"wait={wait:g}"})

    def jobs(self, status: str | None = None) -> Iterator[Json]:
        """Summaries, newest first."""
        query: Json = {"status": status} if status else {}
        while True:
            page = self._connection.json("GET", "/jobs", params=query)
            yield from page["jobs"]
            if page["next_cursor"] is None:
                return
            query["cursor"] = page["next_cursor"]

    def result(
        self,
        job_id: str,
        *,
        progress: Progress = False,
        callback: Callback | None = None,
        timeout: float | None = None,
    ) -> Result:
        """Wait for a job. Raises JobError if it failed or was cancelled, TimeoutError if late."""
        deadline, shown = time.monotonic() + (np.inf if timeout is None else timeout), 0
        running = Running(partial(self.preview, job_id), partial(self.stop, job_id))
        patience = 0.3 if progress or callback else 30
        with progress_display(progress) as show:
            while True:
                job = self.job(job_id, wait=min(patience, max(deadline - time.monotonic(), 0)))
                trace = (job["result"] or {}).get("trace", [])
                for entry in trace[shown:]:
                    show(entry)
                    if callback:
                        callback(entry, running)
                shown = max(shown, len(trace))
                if job["status"] in ENDED:
                    break
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"Job {job_id} is still {job['status']}.")
        if job["status"] != "succeeded":
            error = job["error"] or {"status": 409, "cause": "The job was cancelled.", "mend": ""}
            raise JobError(error["status"], error["cause"], error["mend"], error.get("field"))
        arrays = {
            name: np.load(io.BytesIO(self.download(job_id, name)), allow_pickle=False)
            for name in ARRAY_FIELDS
            if name in job["links"]
        }
        return Result.from_summary(job["result"], job_id=job_id, request=job["request"], **arrays)

    def download(self, job_id: str, name: str = "estimate", format: str = "npy") -> bytes:
        path = f"{_job_path(job_id)}/{quote(name, safe='')}"
        return self._connection.request("GET", path, params={"format": format}).content

    def preview(self, job_id: str) -> Any:
        """The estimate so far, thinned out if it is large; None while there is none."""
        try:
            return np.load(io.BytesIO(self.download(job_id, "preview")), allow_pickle=False)
        except ServiceError as error:
            if error.status != 409:
                raise
        return None

    def stop(self, job_id: str) -> Json:
        """End a job and keep its estimate so far, which `result` then gives."""
        return self._connection.json("POST", f"{_job_path(job_id)}/stop")

    def cancel(self, job_id: str) -> Json:
        return self._connection.json("POST", f"{_job_path(job_id)}/cancel")

    def delete(self, job_id: str) -> None:
        self._connection.request("DELETE", _job_path(job_id))

    def _submit(
        self, operator: Any, amplitudes: Any, fields: Json, headers: dict[str, str], progress: bool
    ) -> Json:
        files: Files = []
        with ExitStack() as stack:

            def encode(name: str, value: Any) -> Json:
                parts, options = as_parts(name, value, stack)
                if name in OPERATOR_ARRAY_FIELDS and size_of(parts) >= _WORTH_UPLOADING_ONCE:
                    key = fingerprint(parts, options)
                    if key not in self._uploaded:
                        self._uploaded[key] = self._upload(parts, options, progress)["id"]
                    return {"id": self._uploaded[key]}
                files.extend(parts)
                return {"part": name, **options}

            body = request_body(operator, amplitudes, fields, encode)
            return self._post("/recover", files, body, headers, progress)

    def _post(
        self, path: str, files: Files, body: Json, headers: dict[str, str], progress: bool = False
    ) -> Json:
        text = io.BytesIO(json.dumps(body, default=plain).encode())
        files = [*files, ("request", ("request.json", text))]
        with sent_ahead(files, self._connection.request, progress) as parts:
            return self._connection.json("POST", path, files=parts, headers=headers)

    def _upload(self, parts: Files, options: Json, progress: bool) -> Json:
        fields = {
            k: v if isinstance(v, str) else json.dumps(v, default=plain) for k, v in options.items()
        }
        with sent_ahead(
            [("file", part) for _, part in parts], self._connection.request, progress
        ) as files:
            return self._connection.json("POST", "/arrays", files=files, data=fields)


def _job_path(job_id: str) -> str:
    return f"/jobs/{quote(job_id, safe='')}"
