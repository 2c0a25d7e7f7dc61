"""Arrays as PNG images, one pixel to an entry."""

import io
import math
from typing import Any

import numpy as np
from PIL import Image

from solvers.runtime.arrays import Array

_VIEWS: dict[str, Any] = {"magnitude": np.abs, "phase": np.angle, "real": np.real}
COLOUR_MAPS = {"magnitude": "gray", "real": "gray", "phase": "viridis", "outliers": "outliers"}
_MOST_PIXELS = 1 << 24
_WELL_LIT = 0.02


def viewed(values: Array, view: str, coverage: Array | None = None) -> tuple[Array, float, float]:
    """Real values to show, NaN where hardly any light fell, and the range for their colours."""
    shown = _VIEWS[view](values.astype(np.result_type(values, np.float32)))
    if coverage is not None:
        shown = np.where(coverage > _WELL_LIT * np.percentile(coverage, 99), shown, np.nan)
    finite = shown[np.isfinite(shown)].astype(float)
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0.0, 1.0)
    if finite.size and (finite.size < 5000 or not high > low):
        low, high = finite.min(), finite.max()
    return shown, float(low), float(high if high > low else low + max(abs(low), 1))


def first_frames(values: Array) -> Array:
    """As much of a stack as one picture holds. The rest is never read."""
    if values.size <= _MOST_PIXELS or (stack := np.squeeze(values)).ndim < 3:
        return values
    count = max(_MOST_PIXELS // math.prod(stack.shape[-2:]), 1)
    return stack[np.unravel_index(np.arange(count), stack.shape[:-2])]


def tiled(values: Array) -> Array:
    """A stack as a sheet of frames, with NaN between them. A long vector is wrapped into rows."""
    values = np.squeeze(first_frames(values)).astype(np.result_type(values, np.float32))
    if values.ndim < 2:
        width = values.size if values.size <= 4096 else math.isqrt(values.size)
        padded = np.append(values, np.full(-values.size % width, np.nan))
        return padded.reshape(-1, width)
    if values.ndim == 2:
        return values
    height, width = values.shape[-2:]
    frames = values.reshape(-1, height, width)
    across = min(math.ceil(math.sqrt(2 * len(frames) * height / width)), len(frames))
    gap = max(width // 32, 1)
    padded = np.pad(
        frames, ((0, -len(frames) % across), (0, gap), (0, gap)), constant_values=np.nan
    )
    sheet = padded.reshape(-1, across, height + gap, width + gap).transpose(0, 2, 1, 3)
    return sheet.reshape(-1, across * (width + gap))[:-gap, :-gap]


def png_bytes(shown: Array, low: float, high: float, colour_map: str) -> bytes:
    sheet = tiled(shown)
    with np.errstate(all="ignore"):
        shades = np.nan_to_num(np.clip((sheet / 2 - low / 2) / (high / 2 - low / 2), 0, 1) * 255)
    levels, missing = np.rint(shades).astype(np.uint8), np.isnan(sheet)
    if colour_map == "gray" and not missing.any():
        image = Image.fromarray(levels)
    else:
        colours = _colours(colour_map)[levels]
        colours[missing] = 0
        image = Image.fromarray(colours)
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def colour_stops(colour_map: str) -> list[str]:
    """For drawing a colour bar."""
    return [f"#{bytes(colour[:3]).hex()}" for colour in _colours(colour_map)[::17]]


def _colours(name: str) -> Array:
    if name == "outliers":
        return np.linspace([226, 232, 240, 255], [200, 30, 30, 255], 256).astype(np.uint8)
    from matplotlib import colormaps

    return np.asarray(colormaps[name](np.arange(256), bytes=True))
