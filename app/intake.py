"""Takes in jobs and arrays. Nothing is acknowledged before it is durable."""

import hashlib
import json
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from app import decoding, scans
from app.bodies import SHORT_JSON_BYTES, Body, scratch_folder, too_large
from app.multipart import Parts
from app.references import Finder
from app.sandbox import Sandbox
from app.threads import in_thread
from robustam.errors import InputError, ServiceError
from robustam.problem.pieces import PIECE_FIELDS
from robustam.problem.submission import take_stated_propagation
from robustam.schema.fields import IdReference, JobReference
from robustam.schema.request import RecoverRequest
from robustam.store.arrays import StoredArray
from robustam.store.content import Content
from robustam.store.ledger import Record, new_id
from robustam.store.scan_ledger import SCAN_LANE
from robustam.store.spec import JobSpec
from robustam.store.store import Store, just_deleted

log = logging.getLogger(__name__)

# Input this small and plain is decoded in a thread: a process would take longer than the work.
_SMALL_ARRAY_BYTES = 1 << 22


@dataclass(frozen=True)
class Ticket:
    """Under which name, and for whom, a job is to be recorded."""

    job_id: str
    owner: str
    idempotency_key: str | None
    #: The channel on which the submitter awaits the result.
    reply_to: str | None

    @property
    def once(self) -> str | None:
        return None if self.idempotency_key is None else _hash(self.owner, self.idempotency_key)


@dataclass
class _Draft:
    spec: JobSpec
    staged: dict[str, Content]
    references: dict[str, IdReference | JobReference]
    ticket: Ticket
    #: For arrays that have to be copied out of a result.
    folder: Path | None
    #: The blobs that checking the request reads.
    contents: dict[str, Content] = field(default_factory=dict)

    @property
    def size(self) -> float:
        return sum(a.nbytes for name, a in self.spec.inputs.items() if _is_read_to_check(name, a))


class Intake:
    def __init__(self, store: Store) -> None:
        self.store, self.ledger, self.settings = store, store.ledger, store.settings
        self.sandbox = Sandbox(store.settings)

    async def submit(self, body: Body, ticket: Ticket) -> str:
        """Gives the ticket's id, or the id of the job that this request repeats."""
        async with self._drafted(body, ticket, decoding.as_sent, self._begin) as begun:
            return await self._complete(begun)

    async def append(self, body: Body, record: Record, key: str | None) -> None:
        """Add frames to an open scan."""

        def add(draft: _Draft) -> str:
            for name in draft.spec.inputs.keys() - PIECE_FIELDS:
                cause = "Further frames come with nothing but their positions."
                raise InputError(name, cause, "Send it with the request that opens the scan.")
            scans.append(self.store, record, draft.spec, draft.staged, draft.contents, key)
            return record["id"]

        ticket = Ticket(record["id"], record["owner"], None, None)
        async with self._drafted(body, ticket, decoding.as_piece, add):
            pass

    @asynccontextmanager
    async def _drafted(
        self,
        body: Body,
        ticket: Ticket,
        wording: decoding.Wording,
        step: Callable[[_Draft], str | _Draft],
    ) -> AsyncIterator[str | _Draft]:
        """Decode the body and take the next step, for small input in one turn of a thread."""
        if _size({"request": body.parts.get("request", [])}) > self.settings.max_json_bytes:
            raise too_large("The JSON", self.settings.max_json_bytes, "max_json_bytes")

        def begin(staged: decoding.Staged, folder: Path | None) -> str | _Draft:
            draft = _Draft(staged.spec, staged.contents, staged.references, ticket, folder)
            draft.contents = self._add_stored(draft) | draft.staged
            return step(draft)

        def begin_plainly() -> str | _Draft | None:
            staged = decoding.decode_dense_request(body, self.settings, wording)
            if not staged or any(isinstance(r, JobReference) for r in staged.references.values()):
                return None
            return begin(staged, body.folder)

        if _is_plain(body.parts) and (begun := await in_thread(begin_plainly)):
            yield begun
            return
        with nullcontext(body.folder) if body.folder else scratch_folder(self.store) as folder:
            arguments = replace(body, folder=folder), self.settings, wording
            staged = await self.sandbox.run(_size(body.parts), decoding.decode_request, *arguments)
            yield await in_thread(begin, staged, folder)

    def _begin(self, draft: _Draft) -> str | _Draft:
        """A small job is accepted in this one step; a large one is checked in the sandbox."""
        spec = draft.spec
        if "intensities" in draft.references and not spec.request.get("open"):
            request = RecoverRequest.model_validate(spec.request)
            take_stated_propagation(request, spec.inputs["intensities"].info.geometry)
            spec.request = request.model_dump(mode="json", exclude_none=True)
        if spec.request.get("open"):
            fields = scans.opening_fields(spec, draft.contents, self.store)
            self.store.allow_open_scans()
            return self._create(draft, decoding.Plan(SCAN_LANE, 1, 1, 1), **fields)
        is_scan = draft.spec.request["operator"]["type"].endswith("ptychography")
        if draft.size > _SMALL_ARRAY_BYTES or is_scan:
            return draft
        return self._create(draft, decoding.plan(draft.spec, draft.contents, self.settings))

    async def _complete(self, draft: str | _Draft) -> str:
        if isinstance(draft, str):
            return draft
        plan = await self.sandbox.run(
            draft.size / 10, decoding.plan, draft.spec, draft.contents, self.settings
        )
        return await in_thread(self._create, draft, plan)

    async def upload(self, body: Body, query: dict[str, str], owner: str) -> StoredArray:
        parts, arguments = body.parts, (body, query, self.settings)
        if parts.keys() == {"file"} and not query and _is_plain(parts):
            array, blobs = await in_thread(decoding.decode_array, *arguments)
        else:
            array, blobs = await self.sandbox.run(_size(parts), decoding.decode_array, *arguments)
        # The same upload gets the same id, but only for the same owner.
        array.info.id = array_id = _hash(
            owner, array.model_dump_json(exclude={"info": {"filename"}})
        )

        def keep() -> None:
            holder = new_id()
            with self.store.adding(holder, blobs):
                self.ledger.add_array(array_id, holder, owner, array.blobs, array.model_dump_json())

        await in_thread(keep)
        return array

    def _add_stored(self, draft: _Draft) -> dict[str, Content]:
        """Gives the blobs of those that checking the request reads."""
        contents: dict[str, Content] = {}
        ticket = draft.ticket
        finder = Finder(self.store, ticket.owner, ticket.once, draft.folder)
        for name, reference in draft.references.items():
            array, fresh = finder.find(name, reference)
            draft.spec.inputs[name] = array
            draft.staged |= fresh
            if _is_read_to_check(name, array):
                contents |= self.store.contents(array.blobs, fresh)
        return contents

    def _create(self, draft: _Draft, plan: decoding.Plan, **fields: str) -> str:
        spec, ticket = draft.spec, draft.ticket
        job_id, once = ticket.job_id, ticket.once
        self.store.require_space()
        blobs = {blob: draft.staged.get(blob) for blob in spec.blobs}
        with self.store.recording(job_id, blobs) as enclosed:
            outcome, found = self.ledger.create(
                job_id,
                ticket.owner,
                once=(once, _fingerprint(spec)) if once else None,
                blobs=spec.blobs,
                arrays=[r.id for r in draft.references.values() if isinstance(r, IdReference)],
                parts=plan.parts,
                part_size=str(plan.part_size),
                batch=str(plan.batch),
                lane=plan.lane,
                enclosed=enclosed,
                label=json.dumps(spec.request.get("label")),
                spec=spec.model_dump_json(),
                **({"reply_to": ticket.reply_to} if ticket.reply_to else {}),
                **({"shares": str(plan.shares)} if plan.shares else {}),
                **fields,
            )
            if outcome == "gone":
                raise just_deleted()
            if outcome == "full":
                cause = f"This key already has {self.settings.max_queued_jobs} unfinished jobs."
                raise ServiceError(429, cause, "Wait for some to end, or cancel them.")
            if outcome == "conflict":
                cause = f"It was already used for a different request, job {found}."
                raise InputError("Idempotency-Key", cause, "Use a new key for a new request.")
        if outcome == "repeated":
            self.ledger.blobs.unhold(job_id, spec.blobs)
            return found
        log.info("accepted", extra={"job": job_id})
        return job_id


def _is_read_to_check(name: str, array: StoredArray) -> bool:
    """Of a dense matrix, the shape is enough."""
    return name not in ("matrix", "phases") or array.info.sparse


def _size(parts: Parts) -> int:
    return sum(upload.path.stat().st_size for uploads in parts.values() for upload in uploads)


def _is_plain(parts: Parts) -> bool:
    files = {name: uploads for name, uploads in parts.items() if name != "request"}
    return (
        sum(map(len, parts.values())) < 16
        and _size({"request": parts.get("request", [])}) <= SHORT_JSON_BYTES
        and _size(files) <= _SMALL_ARRAY_BYTES
        and all(upload.head(6) == b"\x93NUMPY" for uploads in files.values() for upload in uploads)
    )


def _hash(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:32]


def _fingerprint(spec: JobSpec) -> str:
    """Of what the request means, however its arrays were sent."""
    request = RecoverRequest.model_validate(spec.request)
    for holder, name in list(request.array_fields()):
        info = spec.inputs[name].info
        header = [info.columns, info.units] if info.columns or info.units else []
        setattr(holder, name, [spec.inputs[name].blobs, info.geometry, *header])
    return _hash(request.model_dump_json(exclude_defaults=True, exclude={"operator": {"find"}}))
