"""Every error leaves as an RFC 9457 problem document."""

import errno
import logging
from typing import Any

import redis
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from robustam.errors import InputError, ServiceError, problem_document
from robustam.schema.responses import ProblemDocument

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {
        "description": meaning,
        "content": {
            MEDIA_TYPE: {"schema": {"$ref": f"#/components/schemas/{ProblemDocument.__name__}"}}
        },
    }
    for status, meaning in (
        ("4XX", "The request cannot be served as it is."),
        ("5XX", "Try again later."),
    )
}
_RETRY = "Send the request again later, with the same Idempotency-Key."
_EXTRA_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    413: {"Connection": "close"},  # else the rest of the body would still be read
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
    507: {"Retry-After": "60"},
}


def problem_response(error: Exception) -> JSONResponse:
    problem = problem_document(_explained(error))
    headers = _EXTRA_HEADERS.get(problem["status"], getattr(error, "headers", None))
    return JSONResponse(problem, problem["status"], headers, MEDIA_TYPE)


def _explained(error: Exception) -> InputError | ServiceError:
    if isinstance(error, InputError | ServiceError):
        return error
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return InputError(str(fault["loc"][-1]), f"{fault['msg']}.", "Correct it; see /docs.")
    if isinstance(error, HTTPException):
        return ServiceError(error.status_code, f"{error.detail}.", "/docs lists the routes.")
    if isinstance(error, ClientDisconnect):
        return ServiceError(400, "The request was cut off.", "Send it again.")
    if isinstance(error, MemoryError):
        return ServiceError(413, "The request needs more memory than there is.", "Send less.")
    full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    if full or (isinstance(error, redis.ResponseError) and str(error).startswith("MISCONF")):
        return ServiceError(
            507, "The server's disk is full.", f"Delete jobs or free space. {_RETRY}"
        )
    if isinstance(error, redis.OutOfMemoryError):
        return ServiceError(
            507, "The broker's memory is full.", f"Delete jobs, or raise its maxmemory. {_RETRY}"
        )
    if isinstance(error, redis.RedisError | OSError):
        log.warning("storage is unavailable: %s", error)
        what = "broker" if isinstance(error, redis.RedisError) else "array store"
        return ServiceError(503, f"The {what} is unavailable.", _RETRY)
    log.error("unexpected error", exc_info=error)
    return ServiceError(500, "The server failed unexpectedly.", "Please report it, with its log.")


def install(app: FastAPI) -> None:
    """The guard answers for all other exceptions."""

    async def handle(_: Request, error: Exception) -> JSONResponse:
        return problem_response(error)

    for kind in (RequestValidationError, HTTPException):
        app.add_exception_handler(kind, handle)
