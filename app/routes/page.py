"""The web page, and the example that it can run."""

import json
from pathlib import Path

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse
from starlette.exceptions import HTTPException

from robustam.schema.inline import to_json
from robustam.simulate import diffraction_example

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parents[1] / "static"
_FILES = {p.relative_to(_FOLDER).as_posix(): p for p in _FOLDER.rglob("*") if p.is_file()}
_HEADERS = {
    "Content-Security-Policy": ("default-src 'self'; base-uri 'none'; form-action 'none'"),
    "Cache-Control": "no-cache",
}


@router.get("/")
async def index() -> Response:
    return FileResponse(_FILES["index.html"], headers=_HEADERS)


@router.get("/static/{name:path}")
async def static_file(name: str) -> Response:
    if name not in _FILES:
        raise HTTPException(404)
    return FileResponse(_FILES[name], headers=_HEADERS)


@router.get("/example")
def example() -> Response:
    masks, signal, intensities = diffraction_example()
    request = {
        "label": "Example: coded diffraction with dead pixels, a gap and cosmic rays",
        "operator": {"type": "coded-diffraction", "masks": to_json(masks)},
        "intensities": to_json(intensities),
        "reference": to_json(signal),
    }
    return Response(json.dumps(request), media_type="application/json")
