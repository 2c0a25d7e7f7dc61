"""A result as one picture."""

import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, hsv_to_rgb
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from robustam.formats import pictures
from robustam.schema.units import length_text
from solvers.runtime.arrays import Array

DOTS_PER_INCH = 110
_PANEL_INCHES = 3.9


class Drawable(Protocol):
    """What a picture shows of a result."""

    estimate: Array
    outliers: Array
    coverage: Array | None
    probe: Array | None
    pupil: Array | None
    pixel_size: list[float] | None
    problems: list[dict[str, Any]] | None
    trace: list[dict[str, Any]]

    def headline(self) -> str: ...


class ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def png_of(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
    return buffer.getvalue()


def result_figure(result: Drawable, new: Callable[..., Figure] = ShownFigure) -> Figure:
    estimate, size = result.estimate, result.pixel_size
    if np.squeeze(estimate).ndim == 3 and not result.problems:
        estimate, size, suffix = *_sections(np.squeeze(estimate), size), ", middle sections"
    else:
        suffix = ""
    views = ("magnitude", "phase") if estimate.dtype.kind == "c" else ("real",)
    panels: list[Callable[[Axes], None]] = [
        partial(
            _draw_view,
            title=("estimate" if view == "real" else view) + suffix,
            values=estimate,
            view=view,
            coverage=None if suffix else result.coverage,
            pixel_size=size,
        )
        for view in views
    ]
    if result.probe is not None:
        panels.append(partial(_draw_wave, "probe", result.probe, result.pixel_size))
    if result.pupil is not None and not np.array_equal(result.pupil, result.estimate):
        panels.append(partial(_draw_wave, "pupil", result.pupil, None))
    panels += [
        partial(_draw_outliers, outliers=result.outliers),
        partial(_draw_trace, result.trace),
    ]
    if len(panels) < 5:
        layout = [list(range(len(panels)))]
    else:  # the images get a row of their own
        small = len(panels) - 2
        layout = [[0] * small + [1] * small, [2 + at // 2 for at in range(2 * small)]]
    heights = [1] if len(layout) == 1 else [1.45, 0.9]
    width = len(panels) if len(layout) == 1 else 3.3
    figure = new(
        figsize=(_PANEL_INCHES * width, _PANEL_INCHES * sum(heights)), layout="constrained"
    )
    for index, axes in figure.subplot_mosaic(layout, height_ratios=heights).items():  # type: ignore[arg-type]
        panels[int(index)](axes)
    figure.suptitle(result.headline())
    return figure


def _sections(volume: Array, size: list[float] | None) -> tuple[Array, list[float] | None]:
    """Through the centre of its power, across each axis. They share a scale if voxels are cubes."""
    power, side = np.abs(volume / (np.abs(volume).max() or 1)) ** 2 + 1e-30, max(volume.shape)
    sheet = np.full((2 * side + 1, 2 * side + 1), np.nan, np.result_type(volume, np.float32))
    for axis, (top, left) in enumerate([(0, 0), (side + 1, 0), (0, side + 1)]):
        profile = np.moveaxis(power, axis, 0).sum(axis=(1, 2))
        section = volume.take(round(np.average(np.arange(len(profile)), weights=profile)), axis)
        section = section.T if axis == 2 else section
        sheet[top : top + len(section), left : left + section.shape[1]] = section
    are_cubes = size and len(size) == 3 and max(size) < 1.01 * min(size)
    return sheet, size if are_cubes else None


def _draw_view(
    axes: Axes,
    title: str,
    values: Array,
    view: str,
    coverage: Array | None = None,
    pixel_size: Sequence[float] | None = None,
) -> None:
    shown, low, high = pictures.viewed(values, view, coverage)
    axes.set_title(title)
    if np.squeeze(shown).ndim < 2:
        axes.plot(shown.ravel(), linewidth=1)
        return
    sheet = pictures.tiled(shown)
    image = axes.imshow(
        sheet, pictures.COLOUR_MAPS[view], vmin=low, vmax=high, aspect=_aspect(sheet, pixel_size)
    )
    axes.figure.colorbar(image, shrink=0.8, label="rad" if view == "phase" else "")
    axes.set(xticks=[], yticks=[])
    _add_scale_bar(axes, sheet, pixel_size)


def _draw_wave(title: str, wave: Array, pixel_size: list[float] | None, axes: Axes) -> None:
    size, hue = np.abs(wave), np.angle(wave) / (2 * np.pi) % 1
    brightness = np.nan_to_num(size / (np.nanmax(size) or 1))
    colours = hsv_to_rgb(np.stack([np.nan_to_num(hue), np.full(hue.shape, 0.7), brightness], -1))
    axes.imshow(colours, aspect=_aspect(wave, pixel_size))
    axes.set(title=f"{title}, with its phase as hue", xticks=[], yticks=[])
    _add_scale_bar(axes, wave, pixel_size)


def _add_scale_bar(axes: Axes, sheet: Array, pixel_size: Sequence[float] | None) -> None:
    """A round length, of up to a third of the width."""
    if not pixel_size:
        return
    longest = sheet.shape[1] * pixel_size[-1] / 3
    decade = 10.0 ** math.floor(math.log10(longest))
    length = decade * max(
        factor for factor in (1, 2, 5) if factor == 1 or factor * decade < longest
    )
    label = length_text(length * (1 + 1e-9)).replace("um", "µm")
    bar = AnchoredSizeBar(
        axes.transData,
        length / pixel_size[-1],
        label,
        "lower right",
        pad=0.3,
        borderpad=0.4,
        sep=3,
        size_vertical=len(sheet) / 100,
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def _draw_outliers(axes: Axes, outliers: Array) -> None:
    outliers = np.squeeze(outliers)
    first = outliers[(0,) * max(outliers.ndim - 2, 0)]
    sheet = pictures.tiled(np.asarray(first))
    colours = ListedColormap(pictures.colour_stops("outliers"))
    axes.imshow(sheet, colours, vmin=0, vmax=1, aspect=_aspect(sheet), interpolation="nearest")
    axes.set(title="outliers" + " in the first frame" * (outliers.ndim > 2), xticks=[], yticks=[])


def _aspect(sheet: Array, pixel_size: Sequence[float] | None = None) -> float:
    height, width = sheet.shape
    pixel = pixel_size[-2] / pixel_size[-1] if pixel_size and len(pixel_size) > 1 else 1
    return pixel if 1 / 4 < pixel * height / width < 4 else width / height


def _draw_trace(trace: list[dict[str, Any]], axes: Axes) -> None:
    for name in ("objective", "step", "error"):
        points = [(e["iteration"], e[name]) for e in trace if 0 < (e.get(name) or 0) < 1e300]
        if points:
            axes.semilogy(*zip(*points, strict=True), label=name)
    axes.set(title="convergence", xlabel="iteration")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()
