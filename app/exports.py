"""Arrays as downloads, in the format asked for."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import Depends, Header, Query, Response
from fastapi.responses import FileResponse
from starlette.types import Receive, Scope, Send

from robustam.errors import ServiceError
from robustam.formats import pictures
from robustam.formats.write import WRITERS, format_named, write_array
from robustam.store.store import Store
from solvers.runtime.arrays import Array

RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"content": {media: {} for media, _, _ in WRITERS.values()}}
}
_MEDIA_TYPES = {media: name for name, (media, _, _) in reversed(WRITERS.items())}


class Wanted:
    def __init__(
        self,
        format: Annotated[str | None, Query(description=f"One of {', '.join(WRITERS)}.")] = None,
        view: Annotated[
            Literal["magnitude", "phase", "real"] | None,
            Query(
                description="A real view. By default a PNG shows the magnitude of complex values."
            ),
        ] = None,
        accept: Annotated[str, Header(include_in_schema=False)] = "",
    ) -> None:
        self._format, self.view, self._accept = format, view, accept

    def format(self, default: str = "npy") -> str:
        if self._format is not None:
            return format_named(self._format)
        offers = []
        for item in filter(None, self._accept.lower().replace(" ", "").split(",")):
            media, _, quality = item.partition(";q=")
            name = (
                default
                if media in ("*/*", "application/octet-stream")
                else _MEDIA_TYPES.get(media.partition(";")[0])
            )
            if name and (quality or "1").strip("0."):
                offers.append((quality.rstrip("0.") or "1", media != "*/*", name))
        if self._accept and not offers:
            raise ServiceError(
                406, "No format matches it.", f"Accept one of {', '.join(_MEDIA_TYPES)}.", "Accept"
            )
        return max(offers, key=lambda offer: offer[:2])[2] if offers else default


WantedOf = Annotated[Wanted, Depends()]


class _TemporaryFile(FileResponse):
    cleanup: ExitStack

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self.cleanup:
            await super().__call__(scope, receive, send)


def written_response(
    store: Store, stem: str, format_name: str, write: Callable[[Path], None]
) -> Response:
    """`stem` is ours, never the user's text."""
    media, suffix, _ = WRITERS[format_name]
    with ExitStack() as stack:
        path = stack.enter_context(store.scratch()) / "download"
        write(path)
        response = _TemporaryFile(path, media_type=media, filename=f"{stem}.{suffix}")
        response.cleanup = stack.pop_all()
    return response


def array_response(
    store: Store,
    name: str,
    values: Any,
    wanted: Wanted,
    coverage: Array | None = None,
    pixel_size: list[float] | None = None,
) -> Response:
    format_name, view = wanted.format(), wanted.view
    drawable = not hasattr(values, "nnz") and values.size
    if format_name == "png" and drawable:
        if coverage is None:
            values = pictures.first_frames(values)
        view = view or ("magnitude" if values.dtype.kind == "c" else "real")
        colours = pictures.COLOUR_MAPS["outliers" if name == "outliers" else view]
        shown, low, high = (
            (values, 0.0, 1.0) if name == "outliers" else pictures.viewed(values, view, coverage)
        )
        headers = {
            "Robustam-Range": f"{low!r} {high!r}",
            "Robustam-Colours": " ".join(pictures.colour_stops(colours)),
            "Content-Disposition": f'inline; filename="{name}.png"',
        }
        return Response(
            pictures.png_bytes(shown, low, high, colours), headers=headers, media_type="image/png"
        )
    if view and drawable:
        values = pictures.viewed(values, view)[0]
    store.require_space(values.nbytes if drawable else 0, for_a_result=True)
    return written_response(
        store,
        name,
        format_name,
        lambda path: write_array(path, name, values, format_name, pixel_size),
    )
