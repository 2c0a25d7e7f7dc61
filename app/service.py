"""What the routes share."""

from typing import Annotated

from fastapi import Depends, Request

from app.changes import Changes
from app.intake import Intake
from app.metrics import Metrics
from robustam.errors import ServiceError
from robustam.settings import Settings
from robustam.store.ledger import Record, Reply
from robustam.store.store import Store


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.store = settings, Store(settings)
        self.ledger = self.store.ledger
        self.intake, self.changes = Intake(self.store), Changes(settings)
        self.metrics = Metrics(self.ledger)


class Caller:
    """The service as one owner sees it. Another's job looks exactly like none."""

    def __init__(self, request: Request) -> None:
        self.request, self.owner = request, request.scope.get("owner", "")
        #: The sub-path under which a proxy shows the service, with which all links begin.
        self.root: str = request.scope["root_path"]
        self.service: Service = request.app.state.service
        self.store, self.ledger = self.service.store, self.service.ledger

    def job(self, job_id: str) -> Record:
        record = self.ledger.job(job_id, self.owner) if job_id.isascii() else None
        if record is None:
            raise _no_such_job()
        return record

    def job_with_result(self, job_id: str) -> Reply:
        job = self.ledger.job_with_result(job_id, self.owner) if job_id.isascii() else None
        if job is None:
            raise _no_such_job()
        return job


def _no_such_job() -> ServiceError:
    return ServiceError(404, "There is no such job.", "Check the id; it may have been deleted.")


async def _caller(request: Request) -> Caller:
    return Caller(request)


CallerOf = Annotated[Caller, Depends(_caller)]
