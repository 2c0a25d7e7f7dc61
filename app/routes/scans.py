"""Adding frames to an open scan, and closing it."""

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse

from app import openapi
from app.bodies import idempotency_key, received
from app.documents import job_summary
from app.service import Caller, CallerOf
from app.threads import in_thread
from robustam.errors import ServiceError
from robustam.schema.responses import JobSummary
from robustam.store.ledger import Record

router = APIRouter(tags=["live scans"])


@router.post("/jobs/{job_id}/frames", response_model=JobSummary, openapi_extra=openapi.FRAMES_BODY)
async def add_frames(caller: CallerOf, job_id: str) -> Response:
    """Once this is answered, the frames are durable. With the same key they count only once.

    The job was submitted to /recover with "open": true. A closed one answers 409.
    """
    record, key = await in_thread(_scan, caller, job_id), idempotency_key(caller.request)
    async with received(caller.request, caller.store, "request") as body:
        await caller.service.intake.append(body, record, key)
    return JSONResponse(job_summary(await in_thread(caller.job, job_id), caller.root))


@router.post("/jobs/{job_id}/close", response_model=JobSummary)
def close_scan(caller: CallerOf, job_id: str) -> Response:
    """No more frames will come, so solve the whole scan. A closed one stays as it is."""
    caller.ledger.scans.close(_scan(caller, job_id)["id"])
    return JSONResponse(job_summary(caller.job(job_id), caller.root))


def _scan(caller: Caller, job_id: str) -> Record:
    record = caller.job(job_id)
    if "frames" not in record:
        raise ServiceError(409, "The job is no open scan.", 'Submit one with "open": true.')
    return record
