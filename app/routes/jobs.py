"""Submitting, watching, listing, cancelling and deleting jobs."""

import json
import re
import time
from collections.abc import AsyncIterator
from typing import Annotated, Any

import redis
from fastapi import APIRouter, Header, Query, Response
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.concurrency import run_in_threadpool

from app import openapi
from app.bodies import received
from app.changes import next_change
from app.documents import job_document, job_summary, trace_of
from app.service import Caller, CallerOf
from robustam.errors import ServiceError
from robustam.schema.responses import ENDED, Job, JobPage, Status

router = APIRouter(tags=["jobs"])

_LONGEST_WAIT_SECONDS = 3600
Prefer = Annotated[str, Header(description="wait=N: answer when the job ends, or after N seconds.")]


@router.post(
    "/recover",
    status_code=202,
    response_model=Job,
    responses={200: {"model": Job, "description": "The job ended within the wait."}},
    openapi_extra=openapi.RECOVER_BODY,
)
async def recover(
    caller: CallerOf,
    prefer: Prefer = "",
    idempotency_key: Annotated[str | None, Header(min_length=1, max_length=255)] = None,
) -> Response:
    """Queue a recovery. Once this is answered, the job and its inputs are durable."""
    async with received(caller.request, caller.store, "request") as (parts, folder):
        job_id = await caller.service.intake.submit(parts, folder, caller.owner, idempotency_key)
    seconds, headers = _wait_seconds(prefer), {"Location": f"/jobs/{job_id}"}
    try:
        ended, body = await _job_after(caller, job_id, seconds)
    except (redis.RedisError, OSError):  # the job is safe, so its id must get out
        return JSONResponse(
            {"id": job_id, "status": "queued", "result": None, "error": None}, 202, headers
        )
    return Response(body, 200 if ended and seconds else 202, headers, "application/json")


@router.get("/jobs", response_model=JobPage)
def list_jobs(
    caller: CallerOf,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[int | None, Query(ge=1, lt=1 << 53)] = None,
) -> Response:
    """Newest first."""
    records = caller.ledger.page(caller.owner, status, cursor, limit + 1)
    following = int(records[limit - 1]["sequence"]) if len(records) > limit else None
    address = (
        following and f"/jobs?{caller.request.url.include_query_params(cursor=following).query}"
    )
    summaries = [job_summary(record) for record in records[:limit]]
    return JSONResponse({"jobs": summaries, "next": address, "next_cursor": following})


@router.get("/jobs/{job_id}", response_model=Job)
async def get_job(caller: CallerOf, job_id: str, prefer: Prefer = "") -> Response:
    """The job, with its trace so far."""
    body = (await _job_after(caller, job_id, _wait_seconds(prefer)))[1]
    return Response(body, media_type="application/json")


@router.post("/jobs/{job_id}/cancel", response_model=Job)
def cancel_job(caller: CallerOf, job_id: str) -> Response:
    """A job that has already ended stays as it is."""
    caller.ledger.cancel(caller.job(job_id)["id"])
    return JSONResponse(job_document(caller.job(job_id), caller.store))


@router.delete("/jobs/{job_id}", status_code=204)
def delete_job(caller: CallerOf, job_id: str) -> None:
    """Cancel the job if need be, and delete it with its result."""
    caller.ledger.delete(caller.job(job_id)["id"])


@router.get(
    "/jobs/{job_id}/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def job_events(
    caller: CallerOf, job_id: str, last_event_id: Annotated[int, Header(ge=0, lt=1 << 53)] = 0
) -> Response:
    """Server-sent events: `trace` for each iteration, `status` for each change."""
    await run_in_threadpool(caller.job, job_id)
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(
        _events(caller, job_id, last_event_id), headers=headers, media_type="text/event-stream"
    )


def _wait_seconds(prefer: str) -> float:
    match = re.search(r'(?i)\bwait\s*=\s*"?([0-9]+\.?[0-9]*)', prefer)
    return min(float(match[1]), _LONGEST_WAIT_SECONDS) if match else 0


async def _job_after(caller: Caller, job_id: str, seconds: float) -> tuple[bool, str]:
    """Whether the job has ended, and its JSON: at its end, or after the wait."""
    deadline, changes = time.monotonic() + seconds, caller.service.changes

    def look() -> tuple[bool, str]:
        record = caller.job(job_id)
        ended = record["status"] in ENDED
        if ended or time.monotonic() >= deadline or changes.is_closing():
            return ended, json.dumps(job_document(record, caller.store))
        return False, ""

    with changes.watching(job_id, only_its_end=True) as changed:
        while not (found := await run_in_threadpool(look))[1]:
            await next_change(changed, deadline - time.monotonic())
    return found


async def _events(caller: Caller, job_id: str, sent: int) -> AsyncIterator[str]:
    def look() -> tuple[dict[str, Any], list[dict[str, Any]]]:
        record = caller.job(job_id)
        return job_summary(record), trace_of(record, caller.store)

    changes, told = caller.service.changes, None
    with changes.watching(job_id) as changed:
        while not changes.is_closing():
            try:
                summary, trace = await run_in_threadpool(look)
            except (ServiceError, redis.RedisError, OSError):
                return  # clients reconnect, and then learn the cause
            events = [
                f"event: trace\nid: {e['iteration']}\ndata: {json.dumps(e)}\n\n"
                for e in trace
                if e["iteration"] > sent
            ]
            if summary != told:
                events.append(f"event: status\ndata: {json.dumps(summary)}\n\n")
            sent, told = max([sent, *(entry["iteration"] for entry in trace[-1:])]), summary
            yield "".join(events) or ": waiting\n\n"
            if summary["status"] in ENDED:
                return
            await next_change(changed)
