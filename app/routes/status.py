"""Health and metrics."""

import redis
from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from app.service import CallerOf
from robustam import __version__
from robustam.errors import ServiceError
from robustam.store.ledger import RECOVERY

router = APIRouter(tags=["status"])


@router.get("/healthz")
async def health() -> dict[str, str]:
    """The API process is alive."""
    return {"status": "ok", "version": __version__}


@router.get("/readyz")
def readiness(caller: CallerOf) -> dict[str, str | int]:
    """A job could run now: the broker, the store and a worker are there."""
    try:
        caller.ledger.try_writing()
    except redis.ResponseError as error:
        cause = f"The broker refuses new jobs: {str(error).partition(' script:')[0].rstrip('.')}."
        raise ServiceError(
            503, cause, "Check its memory and disk, and what its user may do."
        ) from None
    workers, failing = caller.ledger.worker_count(), caller.ledger.failing_upkeep()
    if not workers:
        raise ServiceError(
            503, "No worker is ready.", "Wait, or start one. Jobs are queued meanwhile."
        )
    if RECOVERY in failing:
        cause = "Jobs that lose their worker are not being queued again."
        raise ServiceError(503, cause, "See the workers' logs.")
    try:
        caller.store.require_space()
    except OSError:
        raise ServiceError(
            503, "The server's disk is full.", "Delete jobs or free space."
        ) from None
    caller.store.files.read("format")
    if failing:
        return {"status": "degraded", "workers": workers, "failing_upkeep": " ".join(failing)}
    return {"status": "ok", "workers": workers}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(caller: CallerOf) -> Response:
    """For Prometheus."""
    return Response(caller.service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
