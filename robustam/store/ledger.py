"""The record of every job and uploaded array, in Redis. `ledger.lua` makes each change atomic."""

import hashlib
import json
import os
import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from robustam.errors import ServiceError, problem_document
from robustam.schema import quick_json
from robustam.settings import Settings
from robustam.store.connections import Connections
from robustam.store.messages import URGENT, USUAL, list_name, message
from robustam.traces import joined_traces

FORMAT_VERSION = 1
PREFIX = "robustam:"
CHANGED_CHANNEL, WORKERS_CHANNEL = f"{PREFIX}changed", f"{PREFIX}workers"
LANES = ("small", "large")
TIMEOUT_SECONDS = 2.0

#: A job's fields as stored: all are text.
Record = dict[str, str]
#: Small blobs that go into the journal with the record that needs them.
Enclosed = Mapping[str, bytes]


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
    """A record, with those of the blobs asked for that were in the journal at that moment."""

    record: Record
    journalled: dict[str, bytes]
    journal_length: int | None = None


class Ledger:
    def __init__(self, settings: Settings) -> None:
        if not settings.redis_url:
            raise ValueError("The ledger needs ROBUSTAM_REDIS_URL.")
        self.settings = settings
        self.redis: Any = redis.Redis.from_url(
            settings.redis_url,
            decode_responses=True,
            socket_timeout=TIMEOUT_SECONDS,
            socket_connect_timeout=TIMEOUT_SECONDS,
            # One retry replaces a connection that the broker closed. A timeout is final.
            retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),
            max_connections=10_000,
        )
        self._connections = Connections(self.redis)
        self._call = self._connections.call
        self._script = resources.files(__package__).joinpath("ledger.lua").read_bytes()
        self._script_name = hashlib.sha1(self._script, usedforsecurity=False).hexdigest()

    def close(self) -> None:
        self._connections.close()
        self.redis.close()

    def _run(
        self, operation: str, *arguments: Any, enclosed: Enclosed | None = None, **how: Any
    ) -> Any:
        wrapping: list[Any] = ["enclosing", len(enclosed), *_pairs(enclosed)] if enclosed else []
        words = (0, *wrapping, operation, *arguments)
        try:
            return self._call("EVALSHA", self._script_name, *words, **how)
        except NoScriptError:
            return self._call("EVAL", self._script, *words, **how)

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
            *_pairs(fields | {"lane": lane, "version": FORMAT_VERSION}),
            enclosed=enclosed,
        )
        return outcome, found

    def publish_first(self, lane: str, task: Task) -> None:
        self.redis.lpush(list_name(lane, URGENT), message(lane, task.job, task.part, URGENT))

    def has_messages(self, lanes: Iterable[str]) -> bool:
        lists = [list_name(lane, priority) for lane in lanes for priority in (URGENT, USUAL)]
        return bool(self.redis.exists(*lists))

    def job(self, job_id: str, owner: str) -> Record | None:
        record: Record = self.redis.hgetall(f"{PREFIX}job:{job_id}")
        return record | {"id": job_id} if record.get("owner") == owner else None

    def job_with_result(self, job_id: str, owner: str) -> Reply | None:
        reply = self._look(job_id, "result")
        return reply if reply and reply.record["owner"] == owner else None

    def job_with_inputs(self, job_id: str) -> Reply | None:
        return self._look(job_id, "blobs")

    def _look(self, job_id: str, blobs_field: str) -> Reply | None:
        fields, blobs, length = self._run("look", job_id, blobs_field, raw=True)
        record = _unpaired([word.decode() for word in fields])
        journalled = {blob.decode(): content for blob, content in _unpaired(blobs).items()}
        return Reply(record | {"id": job_id}, journalled, length) if record else None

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
            for part in range(int(record["parts"])):
                pipeline.lrange(f"{PREFIX}trace:{record['id']}:{part}", 0, -1)
            return joined_traces(
                [json.loads(f"[{','.join(lines)}]") for lines in pipeline.execute()]
            )

    def cancel(self, job_id: str) -> None:
        self._run("cancel", job_id)

    def delete(self, job_id: str) -> None:
        self._run("delete", job_id)

    def claim(self, claim: Claim, meanwhile: Callable[[], None] | None = None) -> Record | None:
        """The job's record, unless this part is already running or done."""
        flat = self._run("claim", *_of(claim), self.settings.lease_seconds, meanwhile=meanwhile)
        return _unpaired(flat) or None

    def still_holds(self, claim: Claim) -> bool:
        return bool(
            self.redis.hget(f"{PREFIX}job:{claim.job}", f"token:{claim.part}") == claim.token
        )

    def renew(self, claim: Claim, known: int, entries: list[dict[str, Any]]) -> bool:
        """Extend the lease, and add the trace entries that follow the first `known`."""
        lines = map(json.dumps, entries)
        return bool(self._run("renew", *_of(claim), self.settings.lease_seconds, known, *lines))

    def checkpoint(self, claim: Claim, blob: str, enclosed: Enclosed | None = None) -> bool:
        return bool(self._run("checkpoint", *_of(claim), blob, enclosed=enclosed))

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
        fields = _pairs({"owner": owner, "stored": stored, "version": FORMAT_VERSION})
        self._run("add_array", array_id, holder, " ".join(blobs), *fields)

    def array(self, array_id: str, owner: str) -> str | None:
        found_owner, stored = self._call("HMGET", f"{PREFIX}array:{array_id}", "owner", "stored")
        return str(stored) if found_owner == owner else None

    def delete_array(self, array_id: str) -> None:
        self._run("delete_array", array_id)

    def hold(self, holder: str, blobs: Iterable[str], seconds: float) -> bool:
        """Keep files from being collected. False while one of them is being deleted."""
        return bool(self._run("hold", holder, " ".join(blobs), seconds))

    def unhold(self, holder: str, blobs: Iterable[str]) -> None:
        self._run("unhold", holder, " ".join(blobs))

    def journal_length(self) -> int:
        return int(self._call("HLEN", f"{PREFIX}journal"))

    def journalled(self, blobs: Sequence[str]) -> dict[str, bytes]:
        """The contents of those that are not yet files."""
        if not blobs:
            return {}
        found = self._call("HMGET", f"{PREFIX}journal", *blobs, raw=True)
        return {blob: data for blob, data in zip(blobs, found, strict=True) if data is not None}

    def begin_settling(self, holder: str, seconds: float, most: int) -> list[str]:
        return list(self._run("begin_settling", holder, seconds, most))

    def settled(self, holder: str, blobs: Iterable[str]) -> None:
        self._run("settled", holder, " ".join(blobs))

    def collect(self, grace: float) -> list[str]:
        return list(self._run("collect", grace))

    def collected(self, blobs: Iterable[str]) -> None:
        self._run("collected", " ".join(blobs))

    def purge_log(self, pause: int, has_room: Callable[[int], bool]) -> None:
        """Have the broker rewrite its log, in which the journal leaves copies of deleted blobs."""
        if not self._run("take_stale_log", pause):
            return
        with suppress(redis.ResponseError):  # a rewrite is under way, or a provider forbids it
            if has_room(self.redis.info("memory")["used_memory"]):
                self.redis.bgrewriteaof()
                return
        self.redis.set(f"{PREFIX}stale_log", 1)

    def worker_count(self, channel: str = WORKERS_CHANNEL) -> int:
        return int(self.redis.pubsub_numsub(channel)[0][1])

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


def host_channel() -> str:
    return f"{WORKERS_CHANNEL}:{socket.gethostname()}"


def new_id() -> str:
    return os.urandom(16).hex()


def published_reply(data: bytes) -> Reply:
    job_id, fields, result = data.split(b"\n", 2)
    record = _unpaired(quick_json.loads(fields)) | {"id": job_id.decode()}
    return Reply(record, {record["result"]: result})


def _unpaired(flat: list[Any]) -> dict[Any, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _of(claim: Claim) -> tuple[str, int, str]:
    return claim.job, claim.part, claim.token


def _pairs(fields: Mapping[str, Any]) -> list[Any]:
    return [item for pair in fields.items() for item in pair]
