"""Arrays and files as the parts of a multipart request."""

import hashlib
import io
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from robustam.calls.call import File, as_file, numeric
from robustam.errors import InputError
from robustam.schema.request import field_path

Files = list[tuple[str, tuple[str, IO[bytes]]]]
Json = dict[str, Any]


def size_of(parts: Files) -> int:
    return sum(stream.seek(0, os.SEEK_END) for _, (_, stream) in parts)


def as_parts(name: str, value: Any, stack: ExitStack) -> tuple[Files, Json]:
    file: File | None = as_file(value)
    if file:
        paths: list[Path] = file.files(field_path(name))
        return [
            (name, (path.name, stack.enter_context(path.open("rb")))) for path in paths
        ], file.reading
    if hasattr(value, "matvec"):
        cause = "A LinearOperator is code, which cannot be sent to a service."
        raise InputError("operator", cause, "Use robustam.recover, or send its matrix.")
    values = numeric(name, value)
    is_large = values.size > 1 << 22
    buffer: Any = stack.enter_context(tempfile.TemporaryFile()) if is_large else io.BytesIO()  # noqa: SIM115
    if isinstance(values, np.ndarray):
        np.save(buffer, values)
        return [(name, (f"{name}.npy", buffer))], {}
    from scipy import sparse

    sparse.save_npz(buffer, values, compressed=False)
    return [(name, (f"{name}.npz", buffer))], {}


def fingerprint(parts: Files, options: Json) -> str:
    digest = hashlib.sha256(repr(options).encode())
    for _, (name, stream) in parts:
        digest.update(name.encode(errors="replace"))
        stream.seek(0)
        while chunk := stream.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


def plain(value: Any) -> Any:
    """NumPy's numbers, for JSON."""
    return np.asarray(value).tolist()
