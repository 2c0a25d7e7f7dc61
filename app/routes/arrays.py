"""Arrays that are uploaded once and used in many jobs."""

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse, JSONResponse

from app import exports, openapi
from app.bodies import received
from app.service import Caller, CallerOf
from robustam.errors import ServiceError
from robustam.formats.write import WRITERS
from robustam.schema.responses import ArrayInfo
from robustam.store.arrays import StoredArray, fetch

router = APIRouter(tags=["arrays"])


@router.post("/arrays", status_code=201, response_model=ArrayInfo, openapi_extra=openapi.ARRAY_BODY)
async def upload_array(caller: CallerOf) -> Response:
    """Read one array from a file, or a stack from several, and keep it."""
    async with received(caller.request, caller.store, "file") as body:
        array = await caller.service.intake.upload(
            body, dict(caller.request.query_params), caller.owner
        )
    headers = {"Location": f"{caller.root}/arrays/{array.info.id}"}
    return JSONResponse(array.info.model_dump(), 201, headers)


@router.get("/arrays/{array_id}")
def get_array(caller: CallerOf, array_id: str) -> ArrayInfo:
    """What was read."""
    return stored_array(caller, array_id).info


@router.get("/arrays/{array_id}/data", response_class=Response, responses=exports.RESPONSES)
def get_array_data(caller: CallerOf, array_id: str, wanted: exports.WantedOf) -> Response:
    """The values as the file stored them, with no corrections."""
    array = stored_array(caller, array_id)
    if wanted.format() == "npy" and not array.info.sparse and not wanted.view:
        return FileResponse(
            caller.store.path(array.blob), media_type=WRITERS["npy"][0], filename="data.npy"
        )
    return exports.array_response(caller.store, "data", fetch(array, caller.store).values, wanted)


@router.delete("/arrays/{array_id}", status_code=204)
def delete_array(caller: CallerOf, array_id: str) -> None:
    """Jobs that use it keep their copy."""
    stored_array(caller, array_id)
    caller.ledger.delete_array(array_id)


def stored_array(caller: Caller, array_id: str) -> StoredArray:
    stored = caller.ledger.array(array_id, caller.owner) if array_id.isascii() else None
    if stored is None:
        raise ServiceError(404, "There is no such array.", "Check the id, or upload it again.")
    return StoredArray.model_validate_json(stored)
