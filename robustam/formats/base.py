"""What every reader takes and gives."""

import dataclasses
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from robustam.errors import InputError, TooLargeError, size_text
from robustam.formats import mapped
from robustam.schema.fields import ReadOptions
from robustam.schema.responses import ArrayInfo
from robustam.settings import Limits
from solvers.runtime.arrays import Array

#: Below this size no expansion is suspicious: a mask or a dark frame can be all zeros.
_HARMLESS_BYTES = 128 << 20
#: What `Decoded` and `ArrayInfo` have in common.
DESCRIPTION = (
    "format",
    "filename",
    "dataset",
    "columns",
    "geometry",
    "notes",
    "layout",
    "axes",
    "units",
)


@dataclass(frozen=True)
class Upload:
    """A file on disk. Its name is the user's text, and is never used as a path."""

    path: Path
    name: str

    def head(self, count: int = 4200) -> bytes:
        with self.path.open("rb") as file:
            return file.read(count)


@dataclass
class Decoded:
    """A measurement: an array, and whatever its file says about it."""

    values: Any  # a NumPy array, or a SciPy sparse one
    format: str = "json"
    filename: str | None = None
    dataset: str | None = None
    columns: list[str] | None = None
    #: In SI units, with pairs as (row, column). docs/files.md lists the names.
    geometry: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    #: "mask" (true where bad), "dark", "flat", "probe"; and for each frame, in metres, the
    #: "positions" of its window, the sample's "translation" (x, y, z), or its place among "leds".
    extras: dict[str, Array] = field(default_factory=dict)
    #: A .npy file with exactly these values, which can be stored without being read.
    npy_path: Path | None = None
    layout: str | None = None
    #: "frame", "row" or "column" for each axis, where the file tells.
    axes: list[str] | None = None
    #: As the file writes them: one for all values, or one for each column ("" where it has none).
    units: list[str] | None = None

    def state(self, **geometry: Any) -> None:
        """Adds to the geometry what is known."""
        known = {name: value for name, value in geometry.items() if value}
        self.geometry = (self.geometry or {}) | known or None

    def hold(self, **extras: Array | None) -> None:
        self.extras |= {name: values for name, values in extras.items() if values is not None}

    def info(self) -> ArrayInfo:
        return ArrayInfo(
            shape=list(self.values.shape),
            dtype=np.dtype(self.values.dtype).name,
            sparse=hasattr(self.values, "nnz"),
            holds=sorted(self.extras),
            **{name: getattr(self, name) for name in DESCRIPTION},
        )


@dataclass
class Entry:
    """One array in a file, not yet loaded."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Decoded]
    is_main: bool = False  # the file itself marks it as its data
    is_last_resort: bool = False  # chosen unasked only where the file has no plain array
    #: `load` itself looks for the request's `dataset`, among its columns or channels.
    has_parts: bool = False


@dataclass
class Reading:
    """The circumstances of reading one field's files."""

    field: str
    options: ReadOptions
    limits: Limits
    scratch: Path
    #: "vector" or "table", where the field settles what "1,5" on each line means.
    expect: str | None = None
    siblings: Sequence[Upload] = ()
    cleanup: ExitStack = dataclasses.field(default_factory=ExitStack)
    uploaded_bytes: int = 0

    @property
    def role(self) -> str:
        """The field's own name, without that of its holder."""
        return self.field.rpartition(".")[2]

    def error(self, cause: str, mend: str) -> InputError:
        return InputError(self.field, cause, mend)

    def allow_array(self, shape: Sequence[int], dtype: Any) -> None:
        self.allow(math.prod(map(int, shape)) * np.dtype(dtype).itemsize)

    def allow(self, size: int, packed: int | None = None) -> None:
        """Refuse a declared size before any memory is taken for it."""
        packed = self.uploaded_bytes if packed is None else packed
        if size > self.limits.max_decoded_bytes:
            raise TooLargeError(
                self.field,
                f"The file decodes to {size_text(size)}, over the limit of "
                f"{size_text(self.limits.max_decoded_bytes)}.",
                "Send fewer or cropped frames, or raise ROBUSTAM_MAX_DECODED_BYTES.",
            )
        if size > max(_HARMLESS_BYTES, packed * self.limits.max_expansion):
            raise TooLargeError(
                self.field,
                f"{size_text(packed)} of the file expand to {size_text(size)}, more than "
                f"{self.limits.max_expansion} times, as in a compression bomb or a damaged header.",
                "Send it uncompressed, or raise ROBUSTAM_MAX_EXPANSION.",
            )


def natural_key(name: str) -> list[tuple[str, int]]:
    """Sorts frame_2 before frame_10."""
    return [
        (text, int(digits or -1))
        for text, digits in re.findall(r"([^0-9]*)([0-9]{0,30})", name.lower())
    ]


def base_name(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def stacked(frames: Sequence[Callable[[], Array]], names: Sequence[str], reading: Reading) -> Array:
    """Load equal frames into one stack. A single frame stays as it is."""
    first = frames[0]()
    if len(frames) == 1:
        return first
    reading.allow_array((len(frames), *first.shape), first.dtype)
    stack = mapped.zeros((len(frames), *first.shape), first.dtype, reading.scratch)
    for index, (load, name) in enumerate(zip(frames, names, strict=True)):
        frame = load() if index else first
        if frame.shape != first.shape:
            raise reading.error(
                f"{name} has the shape {frame.shape}, but {names[0]} has {first.shape}.",
                "Send frames of one shape.",
            )
        stack = mapped.converted(stack, np.result_type(stack, frame), reading.scratch)
        stack[index] = frame
    return stack


def joined(stacks: Iterable[Array], reading: Reading) -> Array:
    """One after another along their first axis. A single one stays as it is."""
    parts, size = [], 0
    for stack in stacks:
        parts.append(stack)
        reading.allow(size := size + stack.nbytes)
    if not parts[1:]:
        return parts[0]
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    dtype = np.result_type(*{part.dtype for part in parts})
    return np.concatenate(parts, out=mapped.zeros(shape, dtype, reading.scratch))


@contextmanager
def logged_errors(library: str) -> Iterator[list[str]]:
    """Collects the errors that a library only logs, before it carries on with what it has."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    logger, handler = logging.getLogger(library), Collector(logging.ERROR)
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
