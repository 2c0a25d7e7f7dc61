"""Submitting, watching, listing, cancelling and deleting jobs."""

import json
import re
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Annotated, Any

import redis
from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from fastapi.routing import APIRoute

from app import openapi
from app.bodies import idempotency_key, received
from app.changes import next_change
from app.documents import job_document, job_json, job_summary, trace_of
from app.intake import Ticket
from app.service import Caller, CallerOf
from app.threads import in_thread
from robustam.errors import ServiceError
from robustam.schema.responses import ENDED, Job, JobPage, Status
from robustam.store.ledger import new_id

router = APIRouter(tags=["jobs"])

_LONGEST_WAIT_SECONDS = 3600
# Of the status that ends a stream. The last iteration would not show that a client has had that.
_FINAL_EVENT_ID = (1 << 53) - 1
Prefer = Annotated[str, Header(description=openapi.PREFER)]


class _PlainRoute(APIRoute):
    """For an endpoint that takes the request itself, and needs nothing resolved for it."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


async def recover(request: Request) -> Response:
    """Queue a recovery. Once this is answered, the job and its inputs are durable."""
    caller, seconds = Caller(request), _wait_seconds(request.headers.get("prefer", ""))
    changes = caller.service.changes
    reply_to = changes.reply_channel if seconds else None
    ticket = Ticket(new_id(), caller.owner, idempotency_key(request), reply_to)
    # Watched from before it exists, a new job needs no look until it has ended.
    with changes.watching(ticket.job_id, only_its_end=True) as ending:
        async with received(request, caller.store, "request") as sent:
            job_id = await caller.service.intake.submit(sent, ticket)
        deadline, headers = time.monotonic() + seconds, {"Location": f"{caller.root}/jobs/{job_id}"}
        if seconds and job_id == ticket.job_id:
            await next_change(ending, seconds)
    if ending.reply:
        body = job_json(ending.reply, caller.store, caller.root)
        return Response(body, 200, headers, "application/json")
    try:
        ended, body = await _job_at(caller, job_id, deadline)
    except (redis.RedisError, OSError):  # the job is safe, so its id must get out
        return JSONResponse(
            {"id": job_id, "status": "queued", "result": None, "error": None}, 202, headers
        )
    return Response(body, 200 if ended and seconds else 202, headers, "application/json")


router.add_api_route(
    "/recover",
    recover,
    methods=["POST"],
    status_code=202,
    response_model=Job,
    responses={200: {"model": Job, "description": "The job ended within the wait."}},
    openapi_extra=openapi.RECOVER_BODY | openapi.RECOVER_HEADERS,
    route_class_override=_PlainRoute,
)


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
    query = caller.request.url.include_query_params(cursor=following).query
    address = following and f"{caller.root}/jobs?{query}"
    summaries = [job_summary(record, caller.root) for record in records[:limit]]
    return JSONResponse({"jobs": summaries, "next": address, "next_cursor": following})


@router.get("/jobs/{job_id}", response_model=Job)
async def get_job(caller: CallerOf, job_id: str, prefer: Prefer = "") -> Response:
    """The job, with its trace so far."""
    body = (await _job_at(caller, job_id, time.monotonic() + _wait_seconds(prefer)))[1]
    return Response(body, media_type="application/json")


@router.post("/jobs/{job_id}/cancel", response_model=Job)
def cancel_job(caller: CallerOf, job_id: str) -> Response:
    """A job that has already ended stays as it is."""
    caller.ledger.cancel(caller.job(job_id)["id"])
    return JSONResponse(job_document(caller.job_with_result(job_id), caller.store, caller.root))


@router.delete("/jobs/{job_id}", status_code=204)
def delete_job(caller: CallerOf, job_id: str) -> None:
    """Cancel the job if need be, and delete it with its result."""
    caller.ledger.delete(caller.job(job_id)["id"])


@router.get(
    "/jobs/{job_id}/events",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/event-stream": {}}},
        204: {"description": "The client has already had the last event."},
    },
)
async def job_events(
    caller: CallerOf, job_id: str, last_event_id: Annotated[int, Header(ge=0, lt=1 << 53)] = 0
) -> Response:
    """Server-sent events: `trace` for each iteration, `status` for each change."""
    record = await in_thread(caller.job, job_id)
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    if record["status"] in ENDED and last_event_id == _FINAL_EVENT_ID:
        return Response(status_code=204, headers=headers)  # or an EventSource reconnects for ever
    return StreamingResponse(
        _events(caller, job_id, last_event_id), headers=headers, media_type="text/event-stream"
    )


def _wait_seconds(prefer: str) -> float:
    match = re.search(r'(?i)\bwait\s*=\s*"?([0-9]+\.?[0-9]*)', prefer)
    return min(float(match[1]), _LONGEST_WAIT_SECONDS) if match else 0


async def _job_at(caller: Caller, job_id: str, deadline: float) -> tuple[bool, bytes]:
    """Whether the job has ended, and its JSON: at its end, or at the deadline."""
    changes = caller.service.changes

    def look() -> tuple[bool, bytes]:
        job = caller.job_with_result(job_id)
        ended = job.record["status"] in ENDED
        if ended or time.monotonic() >= deadline or changes.is_closing():
            return ended, job_json(job, caller.store, caller.root)
        return False, b""

    with changes.watching(job_id, only_its_end=True) as changed:
        while not (found := await in_thread(look))[1]:
            await next_change(changed, deadline - time.monotonic())
    return found


async def _events(caller: Caller, job_id: str, sent: int) -> AsyncIterator[str]:
    def look() -> tuple[dict[str, Any], list[dict[str, Any]]]:
        record = caller.job(job_id)
        return job_summary(record, caller.root), trace_of(record, caller.store)

    changes, told = caller.service.changes, None
    with changes.watching(job_id) as changed:
        while not changes.is_closing():
            try:
                summary, trace = await in_thread(look)
            except (ServiceError, redis.RedisError, OSError):
                return  # clients reconnect, and then learn the cause
            events = [
                f"event: trace\nid: {e['iteration']}\ndata: {json.dumps(e)}\n\n"
                for e in trace
                if e["iteration"] > sent
            ]
            if summary != told:
                final = f"id: {_FINAL_EVENT_ID}\n" if summary["status"] in ENDED else ""
                events.append(f"event: status\ndata: {json.dumps(summary)}\n{final}\n")
            sent, told = max([sent, *(entry["iteration"] for entry in trace[-1:])]), summary
            yield "".join(events) or ": waiting\n\n"
            if summary["status"] in ENDED:
                return
            await next_change(changed)
