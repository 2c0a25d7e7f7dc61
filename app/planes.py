"""Arrays as the page's viewer takes them: one plane of real numbers, with a header about it."""

import json
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import Depends, Query, Response

from robustam.errors import InputError
from robustam.formats import pictures
from robustam.result.phase import levelled, unwrapped, wrapped
from solvers.runtime.arrays import Array

_LONGEST_SIDE, _LONGEST_CURVE = 4096, 1 << 20
_FAINT = 0.02  # of the largest magnitude, below which a phase is only noise


@dataclass
class Cut:
    """Which plane of an array is wanted, and how it is to be seen."""

    view: Literal["magnitude", "phase", "real"] = "magnitude"
    unwrap: bool = False
    level: bool = False
    #: Of a stack or a volume: the axis that is cut, and where. By default, at its brightest.
    axis: Annotated[int, Query(ge=0, le=2)] = 0
    index: Annotated[int | None, Query(ge=0)] = None
    side: Annotated[int, Query(ge=1, le=_LONGEST_SIDE)] = _LONGEST_SIDE


CutOf = Annotated[Cut, Depends()]


def picked(stack: Array, index: int) -> Array:
    """Without a copy, however many axes count the planes."""
    return stack[np.unravel_index(checked(index, math.prod(stack.shape[:-2])), stack.shape[:-2])]


def checked(index: int, count: int, field: str = "index") -> int:
    if not 0 <= index < count:
        raise InputError(field, f"There are only {count}.", f"Count from 0 to {count - 1}.")
    return index


def cut_response(
    values: Array,
    cut: Cut,
    coverage: Array | None = None,
    support: Array | None = None,
    step: int = 1,
    is_beam: bool = False,
) -> Response:
    """`step` says how thinned the values are already. A beam has no phase where it is faint."""
    about: dict[str, Any] = {"complex": values.dtype.kind == "c"}
    view = cut.view if about["complex"] else "real"
    axis, index = cut.axis if values.ndim == 3 else 0, 0
    if values.ndim > 2:
        stack = np.moveaxis(values, axis, 0)
        index = _brightest(stack) if cut.index is None else cut.index
        about |= {"slices": math.prod(stack.shape[:-2]), "index": index}

    def plane_of(array: Array) -> Array:
        return picked(np.moveaxis(array, axis, 0), index) if array.ndim > 2 else array

    plane = np.atleast_2d(plane_of(values))
    longest = _LONGEST_CURVE if len(plane) == 1 and cut.side == _LONGEST_SIDE else cut.side
    more = math.ceil(max(plane.shape) / longest)

    def thinned(array: Array) -> Array:
        return np.atleast_2d(array)[::more, ::more]

    def fits(mask: Array) -> bool:
        return mask.shape == values.shape and mask.ndim <= 3

    plane = thinned(plane)
    light = thinned(plane_of(coverage)) if coverage is not None and fits(coverage) else None
    shown = pictures.viewed(plane, view, light)[0]
    box, inside = _box(plane != 0 if is_beam else np.isfinite(shown)), np.ones((), bool)
    if support is not None and fits(support):
        inside = thinned(plane_of(support)) != 0
        shadow = np.asarray(support.any(axis=axis)) if support.ndim == 3 else support
        box = _box(thinned(shadow), margin=0.3)
    if view == "phase":
        sizes = np.abs(plane)
        shown[~inside | (sizes <= (_FAINT * sizes.max() if is_beam else 0))] = np.nan
        shown = _treated(shown, cut)
    return plane_response([shown], about | {"box": box, "step": step * more})


def plane_response(planes: list[Array], about: dict[str, Any]) -> Response:
    """Planes of one shape, end to end, in single precision where that holds their values."""
    stack = np.stack(planes)
    if stack.dtype != np.float32:
        largest = np.abs(stack.astype(float)).max(where=np.isfinite(stack), initial=0)
        stack = stack.astype("<f4" if not largest or 1e-30 < largest < 1e30 else "<f8")
    about = about | {"shape": stack.shape[1:], "dtype": stack.dtype.name}
    headers = {"Robustam-Plane": json.dumps(about), "Cache-Control": "private, no-cache"}
    return Response(stack.tobytes(), headers=headers, media_type="application/octet-stream")


def _treated(phase: Array, cut: Cut) -> Array:
    if not (cut.unwrap or cut.level):
        return phase
    phase = unwrapped(phase.astype(np.float32))
    phase = levelled(phase) if cut.level else phase
    return phase if cut.unwrap else wrapped(phase)


def _brightest(stack: Array) -> int:
    """The middle of the light, which for a compact object is a cut through it."""
    powers = np.square(np.abs(stack[..., ::2, ::2]), dtype=float).sum(axis=(-2, -1)).ravel()
    return int(np.searchsorted(np.cumsum(powers), powers.sum() / 2).clip(max=len(powers) - 1))


def _box(inside: Array, margin: float = 0) -> list[int]:
    """Top, left, bottom and right of what is worth looking at."""
    if not inside.any():
        return [0, 0, *inside.shape]
    spans = np.array([np.flatnonzero(inside.any(axis=axis))[[0, -1]] for axis in (1, 0)])
    room = round(margin * (np.ptp(spans, axis=1).max() + 1))
    ends = np.minimum(spans[:, 1] + 1 + room, inside.shape)
    return [*np.maximum(spans[:, 0] - room, 0).tolist(), *ends.tolist()]
