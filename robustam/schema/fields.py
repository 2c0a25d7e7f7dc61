"""What requests are built from: arrays, which pass through unread, and references to files."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    WithJsonSchema,
    model_validator,
)

_ARRAY_SCHEMA = {
    "description": (
        'Nested lists (null is "not measured"); {"real": ..., "imag": ...}; {"id": ...} from '
        'POST /arrays; {"job": ..., "array": ...} or {"job": ..., "result": ...} from an earlier '
        'job; {"part": ..., "dataset": ...} in a multipart request; or, for a sparse '
        'matrix, {"shape": ..., "rows": ..., "columns": ..., "values": ...}.'
    ),
    "anyOf": [
        {"type": "array", "items": {}},
        {"type": "object"},
        {"type": "number"},
        {"type": "null"},
    ],
}
ArrayValue = Annotated[Any, WithJsonSchema(_ARRAY_SCHEMA)]
Side = Annotated[int, Field(ge=1, le=1 << 31)]
Shape = Annotated[list[Side], Field(min_length=1, max_length=4)]
Seed = Annotated[int, Field(ge=0, lt=1 << 64)]
Step = Annotated[float, Field(ge=-1e15, le=1e15)]
Column = Annotated[int, Field(ge=0)] | Annotated[str, Field(max_length=200)]
Name = Annotated[str, Field(max_length=1000)]
_NAMES = TypeAdapter(list[str | None])
Span = tuple[Annotated[int, Field(ge=0)], Side]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _from_form(value: Any) -> Any:
    """A form holds a list as JSON."""
    return _NAMES.validate_json(value) if isinstance(value, str) else value


class ReadOptions(Strict):
    """How to read a file, where it does not say so itself."""

    dataset: str | None = Field(
        default=None, max_length=1000, description="Array, columns, channel, sheet or zip member."
    )
    datasets: Annotated[list[Name | None] | None, BeforeValidator(_from_form)] = Field(
        default=None,
        description="One for each file, which then keep their order. In a form, a JSON list.",
    )
    dtype: str | None = Field(
        default=None, max_length=20, description='For raw binary, such as "<u2".'
    )
    shape: Shape | None = Field(default=None, description="For raw binary, in row-major order.")
    offset: int = Field(default=0, ge=0, description="For raw binary: header bytes to skip.")
    separator: Literal[",", ";", "|", "tab", "space"] | None = Field(
        default=None, description="For text: between columns."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="For text.")
    encoding: str | None = Field(default=None, max_length=30, description="For text.")


class PartReference(ReadOptions):
    part: str = Field(max_length=200)


class IdReference(Strict):
    id: str = Field(max_length=100)


class JobReference(Strict):
    """One of an earlier job's inputs, or one of the arrays of its result."""

    job: str = Field(max_length=100)
    array: str | None = Field(default=None, max_length=100)
    result: str | None = Field(default=None, max_length=100)

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.array is None) == (self.result is None):
            raise ValueError('name one of the job\'s inputs with "array", or else a "result"')
        return self
