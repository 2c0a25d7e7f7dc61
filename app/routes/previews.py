"""A job's estimate so far, and ending the job with it."""

import hashlib
import json
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Header, Response
from fastapi.responses import JSONResponse

from app import exports, openapi
from app.documents import job_document, preview_blobs
from app.routes.downloads import get_estimate
from app.service import Caller, CallerOf
from robustam.errors import ServiceError
from robustam.result.preview import preview_step, thinned
from robustam.schema.responses import ENDED, Job
from robustam.store.ledger import Record
from robustam.store.results import read_bundle
from solvers.runtime.arrays import Array

router = APIRouter()


@router.get(
    "/jobs/{job_id}/preview",
    tags=["downloads"],
    response_class=Response,
    responses={
        200: exports.RESPONSES[200] | {"headers": openapi.PREVIEW_HEADERS},
        304: {"description": "It has not changed."},
    },
)
def get_preview(
    caller: CallerOf,
    job_id: str,
    wanted: exports.WantedOf,
    if_none_match: Annotated[str, Header(description="The ETag of the last answer.")] = "",
) -> Response:
    """The estimate so far, renewed about once a second; the final one once the job is done.

    Of a large signal it has only every n-th entry along each axis, with n in Robustam-Step.
    """
    record = caller.job(job_id)
    is_final = record["status"] == "succeeded"
    blobs = {0: record["result"]} if is_final else preview_blobs(record)
    if not blobs:
        mend = "Its links name the preview once there is one."
        raise ServiceError(
            409,
            f"The job has no estimate to show: its status is {record['status']}.",
            "See its error." if record["status"] in ENDED else mend,
        )
    version = json.dumps([blobs, wanted.format(), caller.request.url.query]).encode()
    headers = {
        "ETag": f'"{hashlib.sha256(version).hexdigest()[:32]}"',
        "Cache-Control": "private, no-cache",
    }
    if headers["ETag"] in if_none_match:
        return Response(status_code=304, headers=headers)
    if is_final:
        response, summary = get_estimate(caller, job_id, wanted), {"step": 1}
    else:
        summary, estimate, coverage = so_far(caller, record, blobs)
        response = exports.array_response(caller.store, "preview", estimate, wanted, coverage)
    told = {f"Robustam-{name.title()}": str(value) for name, value in summary.items()}
    response.headers.update(headers | told)
    return response


@router.post("/jobs/{job_id}/stop", tags=["jobs"], response_model=Job)
def stop_job(caller: CallerOf, job_id: str) -> Response:
    """End after the present iteration, and keep the result. A job not yet begun is cancelled.

    An open scan is closed, and keeps what its rounds have reached.
    """
    caller.ledger.stop(caller.job(job_id)["id"])
    return JSONResponse(job_document(caller.job_with_result(job_id), caller.store, caller.root))


def so_far(
    caller: Caller, record: Record, blobs: dict[int, str]
) -> tuple[dict[str, Any], Array, Array | None]:
    contents = caller.store.contents(list(blobs.values()))
    summary: dict[str, Any] = {}
    pieces, coverage = {}, None
    for part, blob in blobs.items():
        found, arrays = read_bundle(contents[blob], ("estimate", "coverage"))
        pieces[part], coverage = arrays["estimate"], arrays.get("coverage")
        if record.get(f"result:{part}") == blob:
            found = {"step": preview_step(pieces[part].shape[1:])}
            pieces[part] = thinned(pieces[part], found["step"])
        summary |= found
    if (parts := int(record["parts"])) == 1 or "shares" in record:
        is_batch = "batch_axis" in json.loads(record["spec"])["request"]
        return summary, pieces[0] if is_batch else pieces[0][0], coverage
    size, shape = int(record["part_size"]), next(iter(pieces.values())).shape[1:]
    batch = int(record.get("batch", parts * size))
    signals = np.zeros((batch, *shape), np.result_type(*pieces.values()))
    for part, piece in pieces.items():
        signals[part * size : part * size + len(piece)] = piece
    return {"step": summary["step"]}, signals, None
