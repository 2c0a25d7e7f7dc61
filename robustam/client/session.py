"""The Python client of the service."""

import hashlib
import io
import json
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np

from robustam.calls.call import File, as_file, numeric, request_body
from robustam.calls.progress import Callback, Progress, Running, progress_display
from robustam.client.uploads import Files, sent_ahead, size_of
from robustam.errors import InputError, JobError, ServiceError
from robustam.result.record import ARRAY_FIELDS, Result
from robustam.schema.request import OPERATOR_ARRAY_FIELDS, field_path
from robustam.schema.responses import ENDED

DEFAULT_URL = "http://127.0.0.1:8000"
_PASSING_FAULTS = (429, 502, 503, 504)
_WORTH_UPLOADING_ONCE = 1 << 16

Json = dict[str, Any]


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
        url = url or os.environ.get("ROBUSTAM_URL") or DEFAULT_URL
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        key = os.environ.get("ROBUSTAM_API_KEY") if api_key is None else api_key
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._http = httpx.Client(
            base_url=self.url,
            headers=headers,
            timeout=httpx.Timeout(900, connect=5),
            mounts={"all://127.0.0.1": None, "all://localhost": None},  # never through a proxy
        )
        self._retry_seconds, self._upload_retry_seconds = retry_seconds, upload_retry_seconds
        self._uploaded: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def recover(
        self,
        operator: Any,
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
        operator: Any,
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
                    parts, options = _as_parts(name, value, stack)
                    files, body[name] = files + parts, {"part": name, **options}
            return self._post(f"{_job_path(job_id)}/frames", files, body, headers)

    def close_scan(self, job_id: str) -> Json:
        """No more frames will come. `result` then waits for the solve of the whole scan."""
        return self._json("POST", f"{_job_path(job_id)}/close")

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
            files, options = _as_parts("file", array, stack)
            return self._upload(files, options | reading, progress)

    def job(self, job_id: str, wait: float = 0) -> Json:
        return self._json("GET", _job_path(job_id), headers={"Prefer": f"wait={wait:g}"})

    def jobs(self, status: str | None = None) -> Iterator[Json]:
        """Summaries, newest first."""
        query: Json = {"status": status} if status else {}
        while True:
            page = self._json("GET", "/jobs", params=query)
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
        return self._request("GET", path, params={"format": format}).content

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
        return self._json("POST", f"{_job_path(job_id)}/stop")

    def cancel(self, job_id: str) -> Json:
        return self._json("POST", f"{_job_path(job_id)}/cancel")

    def delete(self, job_id: str) -> None:
        self._request("DELETE", _job_path(job_id))

    def _submit(
        self, operator: Any, amplitudes: Any, fields: Json, headers: dict[str, str], progress: bool
    ) -> Json:
        files: Files = []
        with ExitStack() as stack:

            def encode(name: str, value: Any) -> Json:
                parts, options = _as_parts(name, value, stack)
                if name in OPERATOR_ARRAY_FIELDS and size_of(parts) >= _WORTH_UPLOADING_ONCE:
                    key = _fingerprint(parts, options)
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
        text = io.BytesIO(json.dumps(body, default=_plain).encode())
        files = [*files, ("request", ("request.json", text))]
        with sent_ahead(files, self._request, progress) as parts:
            return self._json("POST", path, files=parts, headers=headers)

    def _upload(self, parts: Files, options: Json, progress: bool) -> Json:
        fields = {
            k: v if isinstance(v, str) else json.dumps(v, default=_plain)
            for k, v in options.items()
        }
        with sent_ahead([("file", part) for _, part in parts], self._request, progress) as files:
            return self._json("POST", "/arrays", files=files, data=fields)

    def _json(self, method: str, path: str, **arguments: Any) -> Json:
        document: Json = self._request(method, path, **arguments).json()
        return document

    def _request(
        self, method: str, path: str, mid_upload: bool = False, **arguments: Any
    ) -> httpx.Response:
        patience = max(self._retry_seconds, self._upload_retry_seconds * mid_upload)
        deadline, pause = np.inf, 0.1
        while True:
            try:
                response = self._http.request(method, path, **arguments)  # rewinds the files itself
            except httpx.TransportError as fault:
                cause = f"The service at {self.url} cannot be reached: {fault}."
                error = ServiceError(
                    0, cause, "Start it with `robustam serve`, or check the address."
                )
            else:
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


def _job_path(job_id: str) -> str:
    return f"/jobs/{quote(job_id, safe='')}"


def _refusal(response: httpx.Response) -> ServiceError:
    with suppress(ValueError, KeyError, TypeError):
        problem = response.json()
        return ServiceError(
            response.status_code, problem["cause"], problem["mend"], problem["field"]
        )
    return ServiceError(response.status_code, f"{response.status_code} {response.text[:300]}", "")


def _as_parts(name: str, value: Any, stack: ExitStack) -> tuple[Files, Json]:
    file: File | None = as_file(value)
    if file:
        paths: list[Path] = file.files(field_path(name))
        return [
            (name, (path.name, stack.enter_context(path.open("rb")))) for path in paths
        ], file.reading
    if hasattr(value, "matvec"):
        cause = "A LinearOperator is code, which cannot be sent to a service."
        raise InputError("operator", cause, "Use robustam.recover, or send its matrix.")
    values = numeric(name, value)
    is_large = values.size > 1 << 22
    buffer: Any = stack.enter_context(tempfile.TemporaryFile()) if is_large else io.BytesIO()  # noqa: SIM115
    if isinstance(values, np.ndarray):
        np.save(buffer, values)
        return [(name, (f"{name}.npy", buffer))], {}
    from scipy import sparse

    sparse.save_npz(buffer, values, compressed=False)
    return [(name, (f"{name}.npz", buffer))], {}


def _fingerprint(parts: Files, options: Json) -> str:
    digest = hashlib.sha256(repr(options).encode())
    for _, (name, stream) in parts:
        digest.update(name.encode(errors="replace"))
        stream.seek(0)
        while chunk := stream.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    """NumPy's numbers, for JSON."""
    return np.asarray(value).tolist()
