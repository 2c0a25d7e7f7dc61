"""The root of the project's exception tree."""


class RobustamError(Exception):
    """Base of every error that robustam raises on purpose."""


class InputError(RobustamError, ValueError):
    """Input that cannot be used: the field it came in, the cause, and how to mend it."""

    #: The names that would settle the matter, where it is a choice.
    choices: tuple[str, ...] = ()

    def __init__(self, field: str, cause: str, mend: str) -> None:
        super().__init__(field, cause, mend)
        self.field, self.cause, self.mend = field, cause, mend

    def __str__(self) -> str:
        return f"{self.field}: {self.cause} {self.mend}"


class TooLargeError(InputError):
    """Input beyond a configured limit."""
