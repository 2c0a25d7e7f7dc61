"""Every error that robustam raises on purpose, and its form as an RFC 9457 problem document."""

from http import HTTPStatus
from typing import Any

from solvers.errors import InputError, RobustamError, TooLargeError

__all__ = ["InputError", "JobError", "RobustamError", "ServiceError", "TooLargeError"]

_LONGEST_TEXT = 2000


class ServiceError(RobustamError):
    """The service refused a request, or could not be reached (status 0)."""

    def __init__(self, status: int, cause: str, mend: str, field: str | None = None) -> None:
        super().__init__(status, cause, mend, field)
        self.status, self.cause, self.mend, self.field = status, cause, mend, field

    def __str__(self) -> str:
        return f"{self.field + ': ' if self.field else ''}{self.cause} {self.mend}".strip()


class JobError(ServiceError):
    """A job failed or was cancelled."""


def problem_document(error: InputError | ServiceError) -> dict[str, Any]:
    if isinstance(error, ServiceError):
        status = error.status
    else:
        status = 413 if isinstance(error, TooLargeError) else 422
    return {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": printable(str(error), 2 * _LONGEST_TEXT),
        "field": error.field and printable(error.field),
        "cause": printable(error.cause),
        "mend": printable(error.mend),
        "choices": [printable(name) for name in getattr(error, "choices", ())],
    }


def printable(text: str, longest: int = _LONGEST_TEXT) -> str:
    """Users' text, safe for a terminal, a log and UTF-8."""
    shown = "".join(letter if letter.isprintable() else "\ufffd" for letter in text[:longest])
    return shown + "..." * (len(text) > longest)


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
