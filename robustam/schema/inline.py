"""Arrays written out in JSON."""

from typing import Any

import numpy as np
from scipy import sparse

from robustam.errors import InputError
from solvers.runtime.arrays import Array

_SPARSE_KEYS = {"shape", "rows", "columns", "values"}


def is_inline(value: Any) -> bool:
    return not isinstance(value, dict) or set(value) in ({"real", "imag"}, {"real"}, _SPARSE_KEYS)


def is_sparse(value: Any) -> bool:
    return isinstance(value, dict) and "values" in value


def from_json(value: Any, field: str) -> Array | sparse.csr_array:
    if not is_inline(value):
        raise InputError(
            field,
            f"An object with the keys {sorted(value)[:8]} is not an array.",
            'Send nested lists, {"real", "imag"}, {"id"}, {"part"}, or a sparse matrix as '
            '{"shape", "rows", "columns", "values"}.',
        )
    if is_sparse(value):
        return _sparse(value, field)
    if not isinstance(value, dict):
        return _numbers(value, field)
    real = _numbers(value["real"], f"{field}.real")
    if "imag" not in value:
        return real
    imag = _numbers(value["imag"], f"{field}.imag")
    if real.shape != imag.shape or "c" in (real.dtype.kind, imag.dtype.kind):
        cause = f"The real part has the shape {real.shape} and the imaginary part {imag.shape}."
        raise InputError(field, cause, "Send two real arrays of one shape.")
    combined = real.astype(complex)
    combined.imag = imag
    return combined


def to_json(values: Array) -> Any:
    if values.dtype.kind == "c":
        return {"real": to_json(values.real), "imag": to_json(values.imag)}
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        boxed = values.astype(object)
        boxed[~np.isfinite(values)] = None
        return boxed.tolist()
    return values.tolist()


def _numbers(value: Any, field: str) -> Array:
    for dtype in (float, complex):
        try:
            return np.array(value, dtype=dtype)
        except (ValueError, TypeError, OverflowError):
            continue
    raise InputError(field, *_fault(value, "") or ("It is not an array.", "Send nested lists."))


def _fault(value: Any, place: str) -> tuple[str, str] | None:
    """The first thing in nested lists that is ragged or no number."""
    if not isinstance(value, list):
        try:
            complex(0 if value is None else value)
        except (ValueError, TypeError, OverflowError):
            cause = f"The entry {place or 'given'} is {str(value)[:40]!r}, not a number."
            return cause, 'Send numbers, and null for "not measured".'
        return None
    for index, item in enumerate(value):
        if _outline(item) != _outline(value[0]):
            return (
                f"The lists are ragged: {place}[{index}] has the shape {_outline(item)}, "
                f"but {place}[0] has {_outline(value[0])}.",
                "Make all rows equally long, with null where a value is missing.",
            )
        if fault := _fault(item, f"{place}[{index}]"):
            return fault
    return None


def _outline(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list):
        return ()
    return (len(value), *_outline(value[0])) if value else (0,)


def _sparse(value: dict[str, Any], field: str) -> sparse.csr_array:
    shape, rows, columns = (
        _numbers(value[k], f"{field}.{k}") for k in ("shape", "rows", "columns")
    )
    values = from_json(value["values"], f"{field}.values")
    whole = all(
        part.ndim == 1
        and part.dtype.kind == "f"
        and ((part >= 0) & (part <= 1e8) & (part == np.floor(part))).all()
        for part in (shape, rows, columns)
    )
    if not (whole and len(shape) == 2 and rows.shape == columns.shape == values.shape):
        cause = "A sparse matrix needs a shape of two sides, and equally long lists of entries."
        raise InputError(field, cause, "Give whole numbers from 0 to 1e8 as rows and columns.")
    if (rows >= shape[0]).any() or (columns >= shape[1]).any():
        raise InputError(
            field, "An index lies outside the shape.", "Count rows and columns from 0."
        )
    indices = (rows.astype(np.int64), columns.astype(np.int64))
    return sparse.csr_array((values, indices), shape=tuple(shape.astype(int)))
