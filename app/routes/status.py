"""Health and metrics."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from app.service import CallerOf
from robustam import __version__
from robustam.errors import ServiceError

router = APIRouter(tags=["status"])


@router.get("/healthz")
async def health() -> dict[str, str]:
    """The API process is alive."""
    return {"status": "ok", "version": __version__}


@router.get("/readyz")
def readiness(caller: CallerOf) -> dict[str, str | int]:
    """A job could run now: the broker, the store and a worker are there."""
    workers = caller.ledger.worker_count()
    if not workers:
        raise ServiceError(
            503, "No worker is ready.", "Wait, or start one. Jobs are queued meanwhile."
        )
    try:
        caller.store.require_space()
    except OSError:
        raise ServiceError(
            503, "The server's disk is full.", "Delete jobs or free space."
        ) from None
    caller.store.files.read("format")
    return {"status": "ok", "workers": workers}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(caller: CallerOf) -> Response:
    """For Prometheus."""
    return Response(caller.service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
