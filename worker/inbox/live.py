"""`robustam watch --live`: the files of a folder are the frames of one open scan.

Like the inbox it can be killed at any moment. The folder, its first file and the request make the
job's idempotency key, and each file's name is the key of its frames.
"""

import argparse
import hashlib
import os
import time
from pathlib import Path
from typing import Any

from robustam.calls.call import File
from robustam.errors import InputError, ServiceError, printable
from robustam.formats.write import WRITERS
from robustam.schema.responses import ENDED
from worker.inbox.files import Inbox, Seen, is_open_for_writing, say, stamp_of

_STEM = "scan"


class LiveInbox(Inbox):
    usual_field = "intensities"

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options)
        if self.field != "intensities":
            raise InputError("field", "A live scan takes counts.", "Send them as intensities.")
        self.job: dict[str, Any] = {}
        self.sent: list[Path] = []
        self.last_change, self.problem = time.monotonic(), ""

    def tend_all(self, paths: list[Path]) -> bool:
        waiting = self._waiting(paths)
        for path in waiting:
            if not self._is_complete(path):
                break  # frames go in the order of their names
            self._send(path)
        if not self.job:
            return False
        self.job = self.client.job(self.job["id"])
        live, idle = self.job["live"], time.monotonic() - self.last_change
        if (problem := (live["problem"] or {}).get("detail", "")) not in ("", self.problem):
            say(f"no preview yet: {problem}")
        self.problem = problem
        is_over = not waiting and idle > self.options.close_after
        if live["open"] and (is_over or live["frames"] == live["frames_planned"]):
            self.client.close_scan(self.job["id"])
            say(f"closed with {live['frames']} frames")
        if self.job["status"] not in ENDED or waiting:
            return False
        self._collect_scan()
        return True

    def _waiting(self, paths: list[Path]) -> list[Path]:
        sent = set(self.sent)
        waiting = [path for path in paths if path not in sent]
        for path in waiting:
            stamp, seen = stamp_of(path), self.seen.get(path)
            if seen is None or seen.stamp != stamp:
                self.last_change = time.monotonic()
                self.seen[path] = Seen(stamp, self.last_change)
        is_planned = self.job and self.job["live"]["frames_planned"]
        if is_planned and waiting and sent.intersection(paths[paths.index(waiting[0]) :]):
            cause = f"{waiting[0].name} came after later frames, which have taken its position."
            raise InputError("FOLDER", cause, "Recover the folder as a whole once it is complete.")
        return waiting

    def _is_complete(self, path: Path) -> bool:
        seen = self.seen[path]
        has_rested = seen.stamp[0] and time.monotonic() - seen.since >= self.options.settle
        return bool(has_rested) and not is_open_for_writing(path) and stamp_of(path) == seen.stamp

    def _send(self, path: Path) -> None:
        if not self.job:
            with path.open("rb") as file:
                first = hashlib.file_digest(file, "sha256").digest()
            key = hashlib.sha256(os.fsencode(self.folder) + first + self.template).hexdigest()
            fields: dict[str, Any] = (
                {"label": printable(self.folder.name, 190)} | self.request | {"open": True}
            )
            self.job = self._accepted(
                self.client.submit, self.operator, idempotency_key=key, **fields
            )
            say(f"job {self.job['id']}")
        key, frames = hashlib.sha256(os.fsencode(path.name)).hexdigest(), File(path, **self.reading)
        self._accepted(
            self.client.add_frames, self.job["id"], frames, idempotency_key=key, about=path.name
        )
        self.sent.append(path)
        self.last_change = time.monotonic()

    def _accepted(self, send: Any, *arguments: Any, about: str = "request", **more: Any) -> Any:
        """A refusal ends the watch: passing over a file would shift all later frames."""
        try:
            return send(*arguments, **more)
        except ServiceError as error:
            if error.status not in (400, 404, 409, 413, 422):
                raise
            raise InputError(printable(about), str(error), "The frames so far are kept.") from None

    def _collect_scan(self) -> None:
        if self.job["status"] == "succeeded":
            estimate = self.client.download(self.job["id"], "estimate", self.format)
            self.write(f"{_STEM}.estimate.{WRITERS[self.format][1]}", estimate)
            self.job["result"] |= {"estimate": None, "probe": None}
        self.write_receipt(self.folder / _STEM, Seen([], 0), self.job)
        if self.job["status"] != "succeeded":
            cause = f"The job's status is {self.job['status']}."
            raise ServiceError(500, cause, f"See {_STEM}.result.json.")
