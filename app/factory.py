"""Builds the FastAPI application."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import redis
from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app import openapi, problems
from app.guard import Guard
from app.routes import arrays, downloads, jobs, page, status
from app.service import Service
from robustam import __version__
from robustam.settings import Settings

log = logging.getLogger(__name__)

_SETTLING_INTERVAL_SECONDS = 0.5


def create_app(settings: Settings | None = None) -> FastAPI:
    service = Service(settings or Settings())

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        endless = (service.changes.listen(), _keep_tidy(service), _keep_settling(service))
        chores = [asyncio.create_task(chore) for chore in endless]
        yield
        for chore in chores:
            chore.cancel()

    app: FastAPI = FastAPIOffline(
        title="robustam",
        version=__version__,
        summary="Robust phase retrieval: send amplitudes, some grossly wrong, and get the signal.",
        lifespan=lifespan,
        redoc_url=None,
        responses=problems.RESPONSES,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.service = service
    for routes in (jobs, downloads, arrays, status, page):
        app.include_router(routes.router)
    problems.install(app)
    openapi.install(app)
    app.add_middleware(Guard, service=service)
    return app


async def _keep_tidy(service: Service) -> None:
    await asyncio.to_thread(service.intake.sandbox.warm_up)
    while True:
        await asyncio.to_thread(service.store.tidy)
        await asyncio.sleep(30)


async def _keep_settling(service: Service) -> None:
    """The API does this, so that small results end up in the store that it reads."""
    while True:
        await asyncio.sleep(_SETTLING_INTERVAL_SECONDS)
        try:
            while await asyncio.to_thread(service.store.settle):
                pass
        except redis.RedisError:
            pass  # requests and the reconciler report that
        except OSError as error:
            log.warning("small blobs stay in the journal: %s", error)
