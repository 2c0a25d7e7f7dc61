"""Builds the FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app import openapi, problems
from app.guard import Guard
from app.routes import arrays, downloads, jobs, page, status
from app.service import Service
from robustam import __version__
from robustam.settings import Settings


def create_app(settings: Settings | None = None) -> FastAPI:
    service = Service(settings or Settings())

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        chores = [asyncio.create_task(c) for c in (service.changes.listen(), _keep_tidy(service))]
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
