"""Sends large files in chunks, and goes on from what the service already has."""

import hashlib
import io
import os
import socket
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any

import httpx

from robustam.client.parts import Files, size_of
from robustam.errors import InputError, ServiceError
from robustam.schema.responses import UPLOAD_MEDIA_TYPE

#: The parts of a request go in chunks once they have this many bytes together.
WORTH_CHUNKS = 32 << 20
CHUNK_BYTES = 8 << 20
#: An upload takes three requests, so smaller files stay in the request unless they add up to much.
SMALL_FILE_BYTES = 1 << 20
_MOST_SMALL_FILES_BYTES = 256 << 20
#: A line that drops may just fall silent.
_STALL_SECONDS = 60

Send = Callable[..., httpx.Response]


@contextmanager
def sent_ahead(parts: Files, send: Send, progress: bool) -> Iterator[list[Any]]:
    """The parts for a request, with large ones replaced by the ids of their uploads.

    These are deleted once the request is accepted. After a refusal they stay, for the next try.
    """
    sizes = [size_of([part]) for part in parts]
    if (total := sum(sizes)) < WORTH_CHUNKS:
        yield parts
        return
    from tqdm import tqdm

    in_small_files = sum(size for size in sizes if size < SMALL_FILE_BYTES)
    least = SMALL_FILE_BYTES if in_small_files < _MOST_SMALL_FILES_BYTES else 1
    named: list[Any] = []
    uploads: list[str] = []
    with tqdm(
        total=total, desc="uploading", unit="B", unit_scale=True, disable=not progress
    ) as bar:
        for (field, (filename, stream)), size in zip(parts, sizes, strict=True):
            is_worth = field != "request" and size >= least
            send_first = partial(send, mid_upload=bool(uploads))
            if is_worth and (upload := _upload(filename, size, stream, send_first, bar.update)):
                uploads.append(upload)
                named.append((field, (filename, io.BytesIO(upload.encode()), UPLOAD_MEDIA_TYPE)))
            else:
                named.append((field, (filename, stream)))
                bar.update(size)
    yield named
    with suppress(ServiceError):  # the service gives them up by itself in the end
        for upload in uploads:
            send("DELETE", f"/uploads/{upload}")


def _upload(
    filename: str, size: int, stream: IO[bytes], send: Send, advance: Callable[[int], object]
) -> str | None:
    """Its id, or None from a service that takes no chunks."""
    identity = _identity(stream)
    query = {"size": size, "filename": filename[-255:].encode(errors="replace").decode()}
    headers = {"Idempotency-Key": identity or uuid.uuid4().hex}
    try:
        upload = send("POST", "/uploads", params=query, headers=headers).json()
    except ServiceError as error:
        if error.status != 404:
            raise
        return None
    path, shown = f"/uploads/{upload['id']}", 0
    send = partial(send, mid_upload=True, timeout=_STALL_SECONDS)
    while (offset := upload["received"]) < size:
        advance(offset - shown)
        shown = stream.seek(offset)
        chunk = stream.read(CHUNK_BYTES)
        if _identity(stream) != identity:
            cause = f"{filename} changed while it was being sent."
            raise InputError("file", cause, "Send it once it is completely written.")
        try:
            upload = send("PUT", path, params={"offset": offset}, content=chunk).json()
        except ServiceError as error:
            if error.status != 409:  # which means that the chunk arrived, and its answer did not
                raise
            upload = send("GET", path).json()
    advance(size - shown)
    return str(upload["id"])


def _identity(stream: IO[bytes]) -> str | None:
    """The same for the same unchanged file, also in a later process. None for an array's bytes."""
    if not isinstance(getattr(stream, "name", None), str):
        return None
    status = os.fstat(stream.fileno())
    facts = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    where = socket.gethostname(), os.path.realpath(stream.name)
    return hashlib.sha256(ascii((where, facts)).encode()).hexdigest()
