"""Takes in jobs and arrays. Nothing is acknowledged before it is durable."""

import hashlib
import json
import logging
from dataclasses import dataclass, field
from pathlib import Path

import redis
from kombu.exceptions import KombuError
from starlette.concurrency import run_in_threadpool

from app import decoding
from app.bodies import Parts, too_large
from app.sandbox import Sandbox
from robustam.errors import InputError, ServiceError
from robustam.schema.request import RecoverRequest, field_path
from robustam.store.arrays import StoredArray
from robustam.store.ledger import Task, new_id
from robustam.store.queue import celery_app, publish
from robustam.store.spec import JobSpec
from robustam.store.store import Store

log = logging.getLogger(__name__)

# Input this small and plain is decoded in a thread: a process would take longer than the work.
_SMALL_JSON_BYTES, _SMALL_ARRAY_BYTES = 1 << 18, 1 << 22


@dataclass
class _Draft:
    spec: JobSpec
    staged: dict[str, Path]
    ids: dict[str, str]
    owner: str
    once: str | None
    #: The blobs that checking the request reads.
    paths: dict[str, Path] = field(default_factory=dict)

    @property
    def size(self) -> float:
        return sum(a.nbytes for name, a in self.spec.inputs.items() if _is_read_to_check(name, a))


class Intake:
    def __init__(self, store: Store) -> None:
        self.store, self.ledger, self.settings = store, store.ledger, store.settings
        self.sandbox, self.celery = Sandbox(store.settings), celery_app(store.settings)

    async def submit(
        self, parts: Parts, folder: Path, owner: str, idempotency_key: str | None
    ) -> str:
        if _size({"request": parts.get("request", [])}) > self.settings.max_json_bytes:
            raise too_large("The JSON", self.settings.max_json_bytes, "max_json_bytes")
        arguments = (parts, self.settings, folder)
        decoded = (
            None
            if _is_plain(parts)
            else await self.sandbox.run(_size(parts), decoding.decode_request, *arguments)
        )
        once = None if idempotency_key is None else _hash(owner, idempotency_key)

        def begin() -> str | _Draft:
            """A small job is accepted in this one step; a large one is checked in the sandbox."""
            spec, ids = decoded or decoding.decode_request(*arguments)
            draft = _Draft(spec, {blob: folder / blob for blob in spec.blobs}, ids, owner, once)
            draft.paths = self._add_stored(draft) | draft.staged
            if (
                draft.size > _SMALL_ARRAY_BYTES
                or spec.request["operator"]["type"] == "ptychography"
            ):
                return draft
            return self._create(draft, decoding.plan(spec, draft.paths, self.settings))

        draft = await run_in_threadpool(begin)
        if isinstance(draft, str):
            return draft
        plan = await self.sandbox.run(
            draft.size / 10, decoding.plan, draft.spec, draft.paths, self.settings
        )
        return await run_in_threadpool(self._create, draft, plan)

    async def upload(
        self, parts: Parts, query: dict[str, str], folder: Path, owner: str
    ) -> StoredArray:
        arguments = (parts, query, self.settings, folder)
        if parts.keys() == {"file"} and not query and _is_plain(parts):
            array = await run_in_threadpool(decoding.decode_array, *arguments)
        else:
            array = await self.sandbox.run(_size(parts), decoding.decode_array, *arguments)
        # The same upload gets the same id, but only for the same owner.
        array.info.id = array_id = _hash(
            owner, array.model_dump_json(exclude={"info": {"filename"}})
        )

        def keep() -> None:
            holder = new_id()
            with self.store.adding(holder, {blob: folder / blob for blob in array.blobs}):
                self.ledger.add_array(array_id, holder, owner, array.blobs, array.model_dump_json())

        await run_in_threadpool(keep)
        return array

    def _add_stored(self, draft: _Draft) -> dict[str, Path]:
        paths: dict[str, Path] = {}
        for name, array_id in draft.ids.items():
            array = draft.spec.inputs[name] = self._stored(draft, name, array_id)
            if _is_read_to_check(name, array):
                paths |= {blob: self.store.path(blob) for blob in array.blobs}
        return paths

    def _stored(self, draft: _Draft, name: str, array_id: str) -> StoredArray:
        if array_id.isascii() and (stored := self.ledger.array(array_id, draft.owner)):
            return StoredArray.model_validate_json(stored)
        # A repeat still finds its job after the array was deleted.
        if draft.once and (earlier := self.ledger.job_submitted_as(draft.once, draft.owner)):
            array = JobSpec.model_validate_json(earlier["spec"]).inputs.get(name)
            if array and array.info.id == array_id:
                return array
        raise InputError(
            f"{field_path(name)}.id", "There is no such array.", "Upload it to /arrays again."
        )

    def _create(self, draft: _Draft, plan: decoding.Plan) -> str:
        spec, job_id = draft.spec, new_id()
        self.store.require_space()
        with self.store.adding(job_id, {blob: draft.staged.get(blob) for blob in spec.blobs}):
            outcome, found = self.ledger.create(
                job_id,
                draft.owner,
                once=(draft.once, _fingerprint(spec)) if draft.once else None,
                blobs=spec.blobs,
                arrays=draft.ids.values(),
                parts=plan.parts,
                part_size=str(plan.part_size),
                lane=plan.lane,
                label=json.dumps(spec.request.get("label")),
                spec=spec.model_dump_json(),
            )
            if outcome == "full":
                cause = f"This key already has {self.settings.max_queued_jobs} unfinished jobs."
                raise ServiceError(429, cause, "Wait for some to end, or cancel them.")
            if outcome == "conflict":
                cause = f"It was already used for a different request, job {found}."
                raise InputError("Idempotency-Key", cause, "Use a new key for a new request.")
        if outcome == "repeated":
            self.ledger.unhold(job_id, spec.blobs)
            return found
        log.info("accepted", extra={"job": job_id})
        try:
            for part in range(plan.parts):
                publish(self.celery, plan.lane, Task(job_id, part))
        except (KombuError, redis.RedisError, OSError):
            log.warning("left to the reconciler to publish", extra={"job": job_id})
        return job_id


def _is_read_to_check(name: str, array: StoredArray) -> bool:
    """Of a dense matrix, the shape is enough."""
    return name not in ("matrix", "phases") or array.info.sparse


def _size(parts: Parts) -> int:
    return sum(upload.path.stat().st_size for uploads in parts.values() for upload in uploads)


def _is_plain(parts: Parts) -> bool:
    files = {name: uploads for name, uploads in parts.items() if name != "request"}
    request = parts.get("request", [])
    return (
        sum(map(len, parts.values())) < 16
        and _size({"request": request}) <= _SMALL_JSON_BYTES
        and not any(b'"columns"' in upload.head(_SMALL_JSON_BYTES) for upload in request)  # sparse
        and _size(files) <= _SMALL_ARRAY_BYTES
        and all(upload.head(6) == b"\x93NUMPY" for uploads in files.values() for upload in uploads)
    )


def _hash(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:32]


def _fingerprint(spec: JobSpec) -> str:
    """Of what the request means, however its arrays were sent."""
    request = RecoverRequest.model_validate(spec.request)
    for holder, name in list(request.array_fields()):
        setattr(holder, name, [spec.inputs[name].blobs, spec.inputs[name].info.geometry])
    return _hash(request.model_dump_json(exclude_defaults=True))
