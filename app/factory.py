"""Builds the FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app import openapi, problems
from app.guard import Guard
from app.proxies import Normalizer
from app.routes import (
    arrays,
    downloads,
    jobs,
    overview,
    page,
    previews,
    scans,
    status,
    uploads,
    views,
)
from app.service import Service
from robustam import __version__
from robustam.settings import Settings
from robustam.store.store import Store
from robustam.store.upkeep import Chore

_SETTLING_SECONDS, _TIDY_SECONDS = 0.5, 30


def create_app(settings: Settings | None = None) -> FastAPI:
    service = Service(settings or Settings())

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        store = service.store
        work = (
            service.changes.listen(),
            asyncio.to_thread(service.intake.sandbox.warm_up),
            _keep_doing(
                Chore("settling", partial(_settle, store), _SETTLING_SECONDS, store.ledger)
            ),
            _keep_doing(Chore("tidying", store.tidy, _TIDY_SECONDS, store.ledger)),
        )
        tasks = [asyncio.create_task(each) for each in work]
        yield
        for task in tasks:
            task.cancel()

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
    paths = [getattr(route, "path", "/") for route in app.routes]
    for routes in (
        jobs,
        scans,
        previews,
        downloads,
        arrays,
        uploads,
        status,
        page,
        views,
        overview,
    ):
        app.include_router(routes.router)
        paths += [getattr(route, "path", "/") for route in routes.router.routes]
    problems.install(app)
    openapi.install(app)
    app.add_middleware(Guard, service=service)
    own_folders = {path.split("/")[1] for path in paths}
    app.add_middleware(Normalizer, root_path=service.settings.root_path, own_folders=own_folders)
    return app


async def _keep_doing(chore: Chore) -> None:
    while True:
        await asyncio.to_thread(chore.run)
        await asyncio.sleep(chore.interval)


def _settle(store: Store) -> None:
    """The API does this, so that small results end up in the store that it reads."""
    while store.settle():
        pass
