"""`robustam watch`: submits each file that an instrument writes, and puts its result beside it.

All that it knows is in the folder and on the server, so it can be killed at any moment. A file's
name, content and the request make its idempotency key, so a repeat finds the same job.
"""

import argparse
import fcntl
import fnmatch
import hashlib
import json
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robustam.calls.call import File
from robustam.cli.arguments import read_template
from robustam.client.session import Client
from robustam.errors import InputError, ServiceError, printable, problem_document
from robustam.formats.base import natural_key
from robustam.formats.write import WRITERS, format_named
from robustam.schema.request import MEASURED_FIELDS
from robustam.schema.responses import ENDED
from robustam.store.files import FolderFiles

_FORMAT_VERSION = 1
_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "~")
_OUR_OUTPUTS = ("*.result.json", "*.estimate.*")
_PAUSE_SECONDS = 0.2


@dataclass
class Seen:
    stamp: list[int]  # size and time of change
    since: float
    job: str | None = None
    done: bool = False


class Inbox:
    usual_field = "amplitudes"

    def __init__(self, options: argparse.Namespace) -> None:
        self.folder, self.options = Path(options.folder).resolve(), options
        if not self.folder.is_dir():
            raise InputError("FOLDER", f"{options.folder} is not a folder.", "Create it first.")
        self.request, self.format = read_template(options.request), format_named(options.format)
        named = [name for name in MEASURED_FIELDS if name in self.request]
        self.field = options.field or (named[0] if named else self.usual_field)
        reading = self.request.pop(self.field, None)
        self.reading = (
            {k: v for k, v in reading.items() if k != "part"} if isinstance(reading, dict) else {}
        )
        self.operator = self.request.pop("operator", {})
        files = [
            v for v in (*self.operator.values(), *self.request.values()) if isinstance(v, File)
        ]
        self.own_files = {path.resolve() for file in files for path in file.files("request")}
        self.template = options.request.encode()
        if not options.request.lstrip().startswith("{"):
            self.own_files.add(Path(options.request).resolve())
            self.template = Path(options.request).read_bytes()
        self.client = Client(options.server, options.api_key, retry_seconds=0)
        self.seen: dict[Path, Seen] = {}
        self.trouble = ""

    def run(self) -> None:
        try:
            fcntl.flock(os.open(self.folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                "FOLDER", "Another watcher is at work on it.", "Stop that one first."
            ) from None
        except OSError:
            pass  # network shares may have no locks; a second watcher would find the same jobs
        say(f"watching {self.folder} for {self.field}")
        while True:
            try:
                paths = sorted(
                    filter(self._is_input, self.folder.iterdir()), key=lambda p: natural_key(p.name)
                )
                self.seen = {path: self.seen[path] for path in paths if path in self.seen}
                if self.tend_all(paths):
                    return
            except (ServiceError, OSError) as error:
                if getattr(error, "status", 0) in (401, 403):
                    raise
                self._wait_out(error)
                time.sleep(1)
            time.sleep(_PAUSE_SECONDS)

    def tend_all(self, paths: list[Path]) -> bool:
        """Says whether the watch is over."""
        for path in paths:
            self._tend(path)
        return False

    def _wait_out(self, error: Exception) -> None:
        if str(error) != self.trouble:
            say(f"waiting: {error}")
        self.trouble = str(error)

    def _is_input(self, path: Path) -> bool:
        name = path.name
        return (
            fnmatch.fnmatch(name.lower(), self.options.pattern.lower())
            and not (name.startswith(".") or name.lower().endswith(_UNFINISHED))
            and not any(fnmatch.fnmatch(name, pattern) for pattern in _OUR_OUTPUTS)
            and path not in self.own_files
            and path.is_file()
        )

    def _tend(self, path: Path) -> None:
        try:
            stamp, seen = stamp_of(path), self.seen.get(path)
            if seen is None or seen.stamp != stamp:
                seen = self.seen[path] = Seen(stamp, time.monotonic())
                seen.done = self._receipt(path).get("source") == stamp
            if seen.done or not stamp[0] or time.monotonic() - seen.since < self.options.settle:
                return
            if seen.job:
                self._collect(path, seen, seen.job)
            elif not is_open_for_writing(path):
                self._submit(path, seen)
        except OSError as error:  # one unreadable or vanished file must not hold up the others
            self._wait_out(error)

    def _submit(self, path: Path, seen: Seen) -> None:
        with path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").digest()
        if stamp_of(path) != seen.stamp:
            return
        key = hashlib.sha256(
            os.fsencode(path) + content + self.template + self.field.encode()
        ).hexdigest()
        fields: dict[str, Any] = (
            {"label": printable(path.name, 190)}
            | self.request
            | {self.field: File(path, **self.reading)}
        )
        try:
            seen.job = self.client.submit(self.operator, idempotency_key=key, **fields)["id"]
            say(f"{path.name}: job {seen.job}")
        except ServiceError as error:
            if error.status not in (400, 413, 422):
                raise
            # A file that its writer has only paused on changes again, and is then tried again.
            self.write_receipt(path, seen, {"status": "refused", "error": problem_document(error)})

    def _collect(self, path: Path, seen: Seen, job_id: str) -> None:
        try:
            job = self.client.job(job_id)
        except ServiceError as error:
            if error.status != 404:
                raise
            seen.job = None
            return
        if job["status"] == "succeeded":
            estimate = self.client.download(job_id, "estimate", self.format)
            self.write(f"{path.name}.estimate.{WRITERS[self.format][1]}", estimate)
            job["result"] |= {"estimate": None, "probe": None}
        if job["status"] in ENDED:
            self.write_receipt(path, seen, job)

    def _receipt(self, path: Path) -> dict[str, Any]:
        """A refusal is no reason to skip a file after a restart: the request may be mended."""
        with suppress(OSError, ValueError):
            receipt: dict[str, Any] = json.loads(Path(f"{path}.result.json").read_bytes())
            return receipt if receipt.get("status") != "refused" else {}
        return {}

    def write_receipt(self, path: Path, seen: Seen, job: dict[str, Any]) -> None:
        receipt = {"format_version": _FORMAT_VERSION, "source": seen.stamp} | job
        self.write(f"{path.name}.result.json", json.dumps(receipt, indent=1).encode())
        seen.done = True
        say(
            f"{path.name}: {job.get('verdict') or job['status']} "
            f"{(job['error'] or {}).get('detail', '')}"
        )

    def write(self, name: str, data: bytes) -> None:
        staged = self.folder / ".robustam.tmp"
        staged.write_bytes(data)
        FolderFiles(self.folder).put(name, staged)


def stamp_of(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def is_open_for_writing(path: Path) -> bool:
    """As far as this machine shows. Of a writer on another, only the file's rest can tell."""
    for descriptors in Path("/proc").glob("[0-9]*/fd"):
        with suppress(OSError):
            for descriptor in descriptors.iterdir():
                with suppress(OSError):
                    if descriptor.readlink() == path and descriptor.lstat().st_mode & 0o200:
                        return True
    return False


def say(text: str) -> None:
    print(printable(text), flush=True)
