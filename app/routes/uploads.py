"""Large files in chunks, so that a dropped connection costs only one of them."""

import hashlib
import json
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse

from app import openapi
from app.bodies import idempotency_key, is_multipart, received, too_large
from app.service import Caller, CallerOf
from app.threads import in_thread
from robustam.errors import InputError, ServiceError, printable
from robustam.formats.base import Upload
from robustam.schema.responses import UploadInfo
from robustam.store.content import digest_of
from robustam.store.ledger import new_id
from robustam.store.upload_ledger import ChunkedFile

router = APIRouter(tags=["uploads"])


@router.post(
    "/uploads", status_code=201, response_model=UploadInfo, openapi_extra=openapi.KEY_HEADER
)
def begin_upload(
    caller: CallerOf,
    size: Annotated[int, Query(ge=1, description="Of the whole file, in bytes.")],
    filename: Annotated[str, Query(min_length=1, max_length=255)] = "file",
) -> Response:
    """The same key, name and size give the same upload, with what it has received so far."""
    settings, key = caller.service.settings, idempotency_key(caller.request) or new_id()
    if size > settings.max_body_bytes:
        raise too_large("The file", settings.max_body_bytes, "max_body_bytes")
    caller.store.require_space(size)
    meaning = json.dumps([caller.owner, key, filename, size])
    upload_id = hashlib.sha256(meaning.encode()).hexdigest()[:32]
    file = caller.ledger.uploads.begin(upload_id, caller.owner, printable(filename, 255), size)
    if not file:
        cause = f"This key already has {settings.max_parts} uploads."
        raise ServiceError(429, cause, "Delete those that are used or given up.")
    headers = {"Location": f"{caller.root}/uploads/{upload_id}"}
    return JSONResponse(_info(file).model_dump(), 201, headers)


@router.get("/uploads/{upload_id}")
def get_upload(caller: CallerOf, upload_id: str) -> UploadInfo:
    """How much has arrived."""
    return _info(_upload(caller, upload_id))


@router.put("/uploads/{upload_id}", openapi_extra=openapi.CHUNK_BODY)
async def add_chunk(
    caller: CallerOf,
    upload_id: str,
    offset: Annotated[int, Query(ge=0, description="The bytes received so far.")],
) -> UploadInfo:
    """The body is the file's next bytes. A chunk is kept whole and durably, or not at all.

    A 409 means that `offset` is not what has been received. Ask for that, and go on from there.
    """
    file = await in_thread(_upload, caller, upload_id)
    if is_multipart(caller.request):
        raise ServiceError(415, "A chunk is not multipart.", "Send its bytes as the whole body.")
    async with received(caller.request, caller.store, "chunk") as body:
        return _info(await in_thread(_add, caller, file, offset, body.parts["chunk"][0]))


@router.delete("/uploads/{upload_id}", status_code=204)
def delete_upload(caller: CallerOf, upload_id: str) -> None:
    """Jobs and arrays that were made from it keep their copy."""
    caller.ledger.uploads.delete(_upload(caller, upload_id).id)


def _add(caller: Caller, file: ChunkedFile, offset: int, chunk: Upload) -> ChunkedFile:
    size, most = chunk.path.stat().st_size, caller.service.settings.max_parts
    if not 0 < size <= file.size - offset:
        cause = f"{size} bytes from {offset} on are no part of a file of {file.size}."
        raise InputError("offset", cause, "Send the file's next bytes.")
    if len(file.blobs) >= most:
        raise InputError(
            "request", f"It has more than {most} chunks.", "Begin again with larger ones."
        )
    blob, holder = digest_of(chunk.path), new_id()
    with caller.store.adding(holder, {blob: chunk.path}):
        if grown := caller.ledger.uploads.add_chunk(file.id, holder, offset, size, blob):
            return grown
        cause = f"The upload has {_upload(caller, file.id).received} bytes, not {offset}."
        raise ServiceError(409, cause, "Go on from there.", "offset")


def _upload(caller: Caller, upload_id: str) -> ChunkedFile:
    if file := caller.ledger.uploads.find(upload_id, caller.owner):
        return file
    raise ServiceError(404, "There is no such upload.", "Check the id, or begin again.", "upload")


def _info(file: ChunkedFile) -> UploadInfo:
    return UploadInfo(id=file.id, filename=file.filename, size=file.size, received=file.received)
