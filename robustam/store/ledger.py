"""The record of every job and uploaded array, in Redis. `ledger.lua` makes each change atomic."""

import json
import os
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from robustam.errors import ServiceError, problem_document
from robustam.schema import quick_json
from robustam.settings import Settings
from robustam.settings.redis_url import channel
from robustam.store.blob_ledger import BlobLedger
from robustam.store.messages import URGENT, USUAL, list_name, message
from robustam.store.scan_ledger import ScanLedger, waking
from robustam.store.script import PREFIX, Enclosed, Script, paired, unpaired
from robustam.store.upload_ledger import UploadLedger
from solvers.runtime.monitor import joined_traces

FORMAT_VERSION = 1
LANES = ("small", "large")
#: The step of upkeep that queues again what lost its worker. Without it, the service is not ready.
RECOVERY = "recovery"
_OVERDUE_SECONDS = 10

#: A job's fields as stored: all are text.
Record = dict[str, str]


@dataclass(frozen=True)
class Task:
    """One part of a job. The part after the last joins the others."""

    job: str
    part: int


@dataclass(frozen=True)
class Claim(Task):
    token: str

    @property
    def holder(self) -> str:
        """A hold under this name ends with the lease."""
        return f"{self.job}:{self.part}:{self.token}"


@dataclass(frozen=True)
class Reply:
    """A record, with its result if that was in the journal at that moment."""

    record: Record
    journalled: dict[str, bytes]


class Ledger:
    def __init__(self, settings: Settings) -> None:
        script = Script(settings)
        self.settings, self.blobs = settings, BlobLedger(script)
        self.scans, self.uploads = ScanLedger(script, settings), UploadLedger(script, settings)
        self.redis, self.close = script.redis, script.close
        self._call, self._run = script.call, script.run
        url = settings.redis_url or ""
        #: Each slot that is ready subscribes to both.
        self.workers_channel = channel(url, "workers")
        self.host_channel = channel(url, f"workers:{socket.gethostname()}")

    def create(
        self,
        job_id: str,
        owner: str,
        *,
        once: tuple[str, str] | None,
        blobs: Iterable[str],
        arrays: Iterable[str],
        parts: int,
        lane: str,
        enclosed: Enclosed | None = None,
        **fields: str,
    ) -> tuple[str, str]:
        """Record a job and publish its messages.

        Gives "created", "repeated", "conflict", "gone" or "full", and the id of the job concerned.
        """
        outcome, found = self._run(
            "create",
            job_id,
            owner,
            *(once or ("", "")),
            self.settings.max_queued_jobs,
            " ".join(blobs),
            " ".join(arrays),
            "\n".join(message(lane, job_id, part, USUAL) for part in range(parts)),
            parts,
            *paired(fields | {"lane": lane, "version": FORMAT_VERSION}),
            enclosed=enclosed,
        )
        return outcome, found

    def publish_first(self, lane: str, task: Task) -> None:
        self._run("publish", list_name(lane, URGENT), message(lane, task.job, task.part, URGENT))

    def has_messages(self, lanes: Iterable[str]) -> bool:
        lists = [list_name(lane, priority) for lane in lanes for priority in (URGENT, USUAL)]
        return bool(self.redis.exists(*lists))

    def job(self, job_id: str, owner: str) -> Record | None:
        record: Record = self.redis.hgetall(f"{PREFIX}job:{job_id}")
        return record | {"id": job_id} if record.get("owner") == owner else None

    def job_with_result(self, job_id: str, owner: str) -> Reply | None:
        fields, result = self._run("look", job_id, raw=True)
        record = unpaired([word.decode() for word in fields]) | {"id": job_id}
        if record.get("owner") != owner:
            return None
        return Reply(record, {record["result"]: result} if result else {})

    def job_submitted_as(self, once: str, owner: str) -> Record | None:
        job_id = self.redis.get(f"{PREFIX}once:{once}")
        return self.job(job_id, owner) if job_id else None

    def page(self, owner: str, status: str | None, before: int | None, limit: int) -> list[Record]:
        index = f"{PREFIX}jobs:{owner}" + (f":{status}" if status else "")
        ids = self.redis.zrevrangebyscore(index, f"({before}" if before else "+inf", 0, 0, limit)
        with self.redis.pipeline(transaction=False) as pipeline:
            for job_id in ids:
                pipeline.hgetall(f"{PREFIX}job:{job_id}")
            records = pipeline.execute()
        return [
            record | {"id": job_id} for job_id, record in zip(ids, records, strict=True) if record
        ]

    def live_trace(self, record: Record) -> list[dict[str, Any]]:
        with self.redis.pipeline(transaction=False) as pipeline:
            for part in range(int(record["parts"]) + ("shares" in record)):
                pipeline.lrange(f"{PREFIX}trace:{record['id']}:{part}", 0, -1)
            return joined_traces(
                [json.loads(f"[{','.join(lines)}]") for lines in pipeline.execute()]
            )

    def cancel(self, job_id: str) -> None:
        self._run("cancel", job_id)

    def stop(self, job_id: str) -> None:
        self._run("stop", job_id, waking(job_id))

    def is_asked_to_stop(self, job_id: str) -> bool:
        return bool(self._call("HEXISTS", f"{PREFIX}job:{job_id}", "stop"))

    def delete(self, job_id: str) -> None:
        self._run("delete", job_id)

    def claim(self, claim: Claim) -> Record | None:
        """The job's record, unless this part is already running or done."""
        flat = self._run("claim", *_of(claim), self.settings.lease_seconds)
        return unpaired(flat) | {"id": claim.job} if flat else None

    def still_holds(self, claim: Claim) -> bool:
        return bool(
            self.redis.hget(f"{PREFIX}job:{claim.job}", f"token:{claim.part}") == claim.token
        )

    def renew(self, claim: Claim, known: int, entries: list[dict[str, Any]]) -> bool:
        """Extend the lease, and add the trace entries that follow the first `known`."""
        lines = map(json.dumps, entries)
        return bool(self._run("renew", *_of(claim), self.settings.lease_seconds, known, *lines))

    def keep(self, claim: Claim, kind: str, blob: str, enclosed: Enclosed | None = None) -> bool:
        """Replace the task's "checkpoint", "preview" or "state"."""
        return bool(self._run("keep", *_of(claim), kind, blob, enclosed=enclosed))

    def commit(
        self,
        claim: Claim,
        blob: str,
        verdict: str,
        seconds: float,
        arrays: Iterable[str],
        enclosed: Enclosed | None = None,
    ) -> int:
        """0 if the lease was lost, 2 if the parts are now ready to be joined, else 1."""
        details = (blob, verdict, f"{seconds:.6f}", " ".join(arrays))
        return int(self._run("commit", *_of(claim), *details, enclosed=enclosed))

    def fail(self, claim: Claim, problem: dict[str, Any]) -> None:
        self._run("fail", *_of(claim), json.dumps(problem))

    def lose(self, claim: Claim, reason: str) -> None:
        self._run("lose", *_of(claim), self.settings.max_attempts, self._failure(reason))

    def hand_back(self, claim: Claim) -> None:
        self._run("hand_back", *_of(claim))

    def reconcile(self, expire_leases: bool, patience: float) -> list[tuple[str, Task]]:
        """The tasks that lost their lease or their message, with their lanes."""
        failure = self._failure(
            "its worker stopped answering, as when it is killed or its host fails"
        )
        flat = self._run(
            "reconcile", self.settings.max_attempts, failure, int(expire_leases), patience
        )
        names = (task.rpartition(":") for task in flat[1::2])
        return [
            (lane, Task(job, int(part)))
            for lane, (job, _, part) in zip(flat[::2], names, strict=True)
        ]

    def expire(self, seconds: float) -> None:
        self._run("expire", seconds)

    def add_array(
        self, array_id: str, holder: str, owner: str, blobs: Iterable[str], stored: str
    ) -> None:
        fields = paired({"owner": owner, "stored": stored, "version": FORMAT_VERSION})
        self._run("add_array", array_id, holder, " ".join(blobs), *fields)

    def array(self, array_id: str, owner: str) -> str | None:
        found_owner, stored = self._call("HMGET", f"{PREFIX}array:{array_id}", "owner", "stored")
        return str(stored) if found_owner == owner else None

    def delete_array(self, array_id: str) -> None:
        self._run("delete_array", array_id)

    def worker_count(self, on_this_host: bool = False) -> int:
        name = self.host_channel if on_this_host else self.workers_channel
        return int(self.redis.pubsub_numsub(name)[0][1])

    def note_failing(self, step: str, seconds: float) -> None:
        self._run("note_failing", step, seconds)

    def failing_upkeep(self) -> list[str]:
        """The steps that report a failure, and recovery if a lease shows that nobody does it."""
        steps, overdue = self._run("health", _OVERDUE_SECONDS)
        return sorted({*steps, RECOVERY} if overdue else steps)

    def try_writing(self) -> None:
        """Raises what a submission would."""
        self._run("try_writing")

    def statistics(self) -> dict[str, dict[str, float]]:
        tables = {name: self.redis.hgetall(PREFIX + name) for name in ("statuses", "counters")}
        tables["waiting"] = {lane: self.redis.zcard(f"{PREFIX}waiting:{lane}") for lane in LANES}
        return {name: {k: float(v) for k, v in table.items()} for name, table in tables.items()}

    def _failure(self, reason: str) -> str:
        error = ServiceError(
            500,
            f"The job lost its worker in each of {self.settings.max_attempts} attempts. "
            f"The last time, {reason}.",
            "It may need more memory than a worker has: make it smaller, or see the worker's log.",
        )
        return json.dumps(problem_document(error))


def new_id() -> str:
    return os.urandom(16).hex()


def published_reply(data: bytes) -> Reply:
    job_id, fields, result = data.split(b"\n", 2)
    record = unpaired(quick_json.loads(fields)) | {"id": job_id.decode()}
    return Reply(record, {record["result"]: result})


def _of(claim: Claim) -> tuple[str, int, str]:
    return claim.job, claim.part, claim.token
