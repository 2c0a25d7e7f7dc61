"""A result as one picture."""

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from robustam.formats import pictures
from solvers.runtime.arrays import Array


class Drawable(Protocol):
    """What a picture shows of a result."""

    estimate: Array
    outliers: Array
    coverage: Array | None
    verdict: str
    outlier_fraction: float
    noise_level: float
    solve_seconds: float
    trace: list[dict[str, Any]]


def result_figure(result: Drawable, truth: Array | None = None) -> Figure:
    views = ("magnitude", "phase") if result.estimate.dtype.kind == "c" else ("real",)
    count = len(views) + 2 + (truth is not None)
    figure = Figure(figsize=(3.9 * count, 3.9), layout="constrained")
    panels = iter(figure.subplots(1, count))
    if truth is not None:
        _draw(next(panels), "true signal", truth, views[0], None)
    for view in views:
        _draw(
            next(panels),
            "estimate" if view == "real" else view,
            result.estimate,
            view,
            result.coverage,
        )
    _draw_outliers(next(panels), result)
    _draw_trace(next(panels), result)
    figure.suptitle(
        f"{result.verdict}: {result.outlier_fraction:.1%} outliers, "
        f"noise {result.noise_level:.2g}, {result.solve_seconds:.2f} s"
    )
    return figure


def _draw(axes: Axes, title: str, values: Array, view: str, coverage: Array | None) -> None:
    shown, low, high = pictures.viewed(values, view, coverage)
    axes.set_title(title)
    if np.squeeze(shown).ndim < 2:
        axes.plot(shown.ravel(), linewidth=1)
        return
    sheet = pictures.tiled(shown)
    image = axes.imshow(
        sheet, pictures.COLOUR_MAPS[view], vmin=low, vmax=high, aspect=_aspect(sheet)
    )
    axes.figure.colorbar(image, shrink=0.8, label="rad" if view == "phase" else "")
    axes.set(xticks=[], yticks=[])


def _draw_outliers(axes: Axes, result: Drawable) -> None:
    outliers = np.squeeze(result.outliers)
    first = outliers.reshape(-1, *outliers.shape[-2:])[0] if outliers.ndim > 2 else outliers
    sheet = pictures.tiled(first)
    colours = ListedColormap(pictures.colour_stops("outliers"))
    axes.imshow(sheet, colours, vmin=0, vmax=1, aspect=_aspect(sheet), interpolation="nearest")
    axes.set(title="outliers" + " in the first frame" * (outliers.ndim > 2), xticks=[], yticks=[])


def _aspect(sheet: Array) -> float:
    height, width = sheet.shape
    return 1 if 1 / 4 < height / width < 4 else width / height


def _draw_trace(axes: Axes, result: Drawable) -> None:
    for name in ("objective", "step", "error"):
        points = [(e["iteration"], e[name]) for e in result.trace if 0 < e.get(name, 0) < 1e300]
        if points:
            axes.semilogy(*zip(*points, strict=True), label=name)
    axes.set(title="convergence", xlabel="iteration")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()
