"""Receives a request's body within the limits: short JSON in memory, all else onto disk."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from robustam.errors import ServiceError, TooLargeError, printable, size_text
from robustam.formats.base import Upload
from robustam.store.store import Store

_BATCH_BYTES, _QUICK_BYTES = 1 << 20, 1 << 15
_STALL_SECONDS = 120
SHORT_JSON_BYTES = 1 << 18

Parts = dict[str, list[Upload]]


def is_multipart(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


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
    sink = _Multipart(request, store, folder) if multipart else _Whole(folder, lone_part)
    try:
        async for batch in _batches(request, store, setting):
            if len(batch) < _QUICK_BYTES:
                sink.write(batch)
            else:
                await asyncio.to_thread(sink.write, batch)
    finally:
        sink.close()
    return sink.parts()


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


class _Multipart:
    def __init__(self, request: Request, store: Store, folder: Path) -> None:
        self.folder, self.most = folder, store.settings.max_parts
        self.found: Parts = {}
        self.count, self.ended = 0, False
        self.header = self.value = self.disposition = b""
        self.file: IO[bytes] | None = None
        boundary = parse_options_header(request.headers["content-type"])[1].get(b"boundary")
        if not boundary or len(boundary) > 200:
            raise _malformed("its Content-Type has no usable boundary")
        self.parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header_field,
                "on_header_value": self._on_header_value,
                "on_header_end": self._on_header_end,
                "on_headers_finished": self._begin_part,
                "on_part_data": self._on_data,
                "on_part_end": self.close,
                "on_end": self._on_end,
            },
        )

    def write(self, data: bytes) -> None:
        try:
            self.parser.write(data)
        except FormParserError as error:
            raise _malformed(str(error)[:200]) from None

    def close(self) -> None:
        if self.file:
            self.file.close()

    def parts(self) -> Parts:
        if not self.ended:
            raise _malformed("it ends before its closing boundary")
        return self.found

    def _on_header_field(self, data: bytes, start: int, end: int) -> None:
        self.header += data[start:end]

    def _on_header_value(self, data: bytes, start: int, end: int) -> None:
        self.value += data[start:end]

    def _on_header_end(self) -> None:
        if self.header.lower() == b"content-disposition":
            self.disposition = self.value
        self.header = self.value = b""

    def _begin_part(self) -> None:
        self.count += 1
        if self.count > self.most:
            raise TooLargeError(
                "request", f"It has more than {self.most} parts.", "Send the frames as one zip."
            )
        options, self.disposition = parse_options_header(self.disposition)[1], b""
        name, filename = (
            printable(options.get(key, b"").decode(errors="replace"), 255)
            for key in (b"name", b"filename")
        )
        if not name:
            raise _malformed("a part has no name")
        path = self.folder / f"part-{self.count}"
        self.found.setdefault(name.removesuffix("[]"), []).append(Upload(path, filename or name))
        self.file = path.open("wb")

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self.file:
            self.file.write(memoryview(data)[start:end])

    def _on_end(self) -> None:
        self.ended = True


def _malformed(detail: str) -> ServiceError:
    return ServiceError(
        400, f"The multipart body is malformed: {detail}.", "Send it whole, as curl -F does."
    )
