"""Receives a request's body within the limits: short JSON in memory, all else onto disk."""

import asyncio
import shutil
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fastapi import Request

from app import openapi
from app.multipart import Multipart, Parts
from robustam.errors import InputError, ServiceError, TooLargeError, size_text
from robustam.formats.base import Upload
from robustam.store.store import Store

_BATCH_BYTES, _QUICK_BYTES = 1 << 20, 1 << 15
_STALL_SECONDS = 120
SHORT_JSON_BYTES = 1 << 18


def is_multipart(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


def idempotency_key(request: Request) -> str | None:
    key = request.headers.get("idempotency-key")
    if key is not None and not 1 <= len(key) <= openapi.LONGEST_KEY:
        cause = f"It has {len(key)} characters."
        raise InputError("idempotency-key", cause, f"Send from 1 to {openapi.LONGEST_KEY}.")
    return key


@dataclass
class Body:
    parts: Parts = field(default_factory=dict)
    #: Short JSON that came alone, and so is in no part.
    text: bytes | None = None
    #: Where the parts are, and where what they decode to may go.
    folder: Path | None = None


@asynccontextmanager
async def received(request: Request, store: Store, lone_part: str) -> AsyncIterator[Body]:
    declared = int(request.headers.get("content-length") or 0)
    if lone_part == "request" and not is_multipart(request) and 0 < declared <= SHORT_JSON_BYTES:
        batches = _batches(request, store, "max_json_bytes")
        yield Body(text=b"".join([batch async for batch in batches]))
        return
    with scratch_folder(store) as folder:
        yield Body(await _receive_parts(request, store, folder, lone_part), folder=folder)


@contextmanager
def scratch_folder(store: Store) -> Iterator[Path]:
    stack = ExitStack()
    try:
        yield stack.enter_context(store.scratch())
    finally:
        # Deleting many or large files takes a while, and the answer need not wait for it.
        asyncio.get_running_loop().run_in_executor(None, stack.close)


async def _receive_parts(request: Request, store: Store, folder: Path, lone_part: str) -> Parts:
    """The parts of a multipart body. Any other body is the one part named `lone_part`."""
    multipart = is_multipart(request)
    setting = "max_json_bytes" if lone_part == "request" and not multipart else "max_body_bytes"
    sink = (
        Multipart(request.headers["content-type"], folder, store.settings.max_parts)
        if multipart
        else _Whole(folder, lone_part)
    )
    try:
        async for batch in _batches(request, store, setting):
            if len(batch) < _QUICK_BYTES:
                sink.write(batch)
            else:
                await asyncio.to_thread(sink.write, batch)
    finally:
        sink.close()
    parts = sink.parts()
    if isinstance(sink, Multipart) and sink.stand_ins:
        await asyncio.to_thread(_fill_in, parts, sink.stand_ins, store, request.scope["owner"])
    return parts


def _fill_in(parts: Parts, stand_ins: set[Path], store: Store, owner: str) -> None:
    """Put in the place of each part that names an upload the file that it stands for."""
    limit = store.settings.max_body_bytes
    total = sum(part.path.stat().st_size for named in parts.values() for part in named)
    for named in parts.values():
        for index, part in enumerate(named):
            if part.path not in stand_ins:
                continue
            file = store.ledger.uploads.find(part.head(100).decode(errors="replace").strip(), owner)
            if not file:
                raise InputError("upload", "There is no such upload.", "Send the file again.")
            if file.received < file.size:
                cause = (
                    f"Only {file.received} of the {file.size} bytes of {file.filename} are here."
                )
                raise InputError("upload", cause, "Send the rest first.")
            if (total := total + file.size - part.path.stat().st_size) > limit:
                raise too_large("The body with its uploads", limit, "max_body_bytes")
            store.require_space(file.size)
            with part.path.open("wb") as whole:
                for blob in file.blobs:
                    with store.path(blob).open("rb") as chunk:
                        shutil.copyfileobj(chunk, whole, _BATCH_BYTES)
            named[index] = Upload(part.path, file.filename)


def too_large(what: str, limit: int, setting: str) -> TooLargeError:
    advice = (
        "Send large arrays as .npy in a multipart request" if "json" in setting else "Send less"
    )
    cause = f"{what} is larger than the limit of {size_text(limit)}."
    return TooLargeError("request", cause, f"{advice}, or raise ROBUSTAM_{setting.upper()}.")


async def _batches(request: Request, store: Store, setting: str) -> AsyncIterator[bytes]:
    limit = min(getattr(store.settings, setting), store.settings.max_body_bytes)
    declared = int(request.headers.get("content-length") or 0)
    if declared > limit:
        raise too_large("The body", limit, setting)
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise ServiceError(
            415, "Content-Encoding is not supported.", "Send the compressed file as a part."
        )
    store.require_space(declared)
    stream, pending, total = request.stream(), bytearray(), 0
    while True:
        try:
            async with asyncio.timeout(_STALL_SECONDS):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise ServiceError(408, "The body stopped arriving.", "Send it again.") from None
        if chunk is None:
            break
        total += len(chunk)
        if total > limit:
            raise too_large("The body", limit, setting)
        pending += chunk
        if len(pending) >= _BATCH_BYTES:
            store.require_space(len(pending))
            yield bytes(pending)
            pending.clear()
    yield bytes(pending)


class _Whole:
    def __init__(self, folder: Path, name: str) -> None:
        self.name, self.path = name, folder / "body"
        self.file = self.path.open("wb")
        self.write, self.close = self.file.write, self.file.close

    def parts(self) -> Parts:
        return {self.name: [Upload(self.path, "the body")]}
