"""What the page draws. These routes serve the page alone, and change with it."""

import hashlib
import json
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Header, Query, Response
from fastapi.responses import JSONResponse
from scipy import sparse

from app.documents import preview_blobs
from app.frames import RecentFrames
from app.planes import CutOf, checked, cut_response, plane_response
from app.routes.arrays import stored_array, upload_array
from app.routes.previews import so_far
from app.service import Caller, CallerOf
from robustam.errors import InputError, ServiceError, printable
from robustam.formats import pictures
from robustam.formats.measurement import axis_columns, companion
from robustam.problem.geometry import has_frames_last
from robustam.store.arrays import StoredArray, fetch
from robustam.store.ledger import Record
from robustam.store.results import read_bundle
from robustam.store.spec import JobSpec
from solvers.runtime.arrays import Array

router = APIRouter(prefix="/page", include_in_schema=False)

_BEAMS = ("probe", "modes", "pupil")
_MOST_POINTS = 20_000
_recent = RecentFrames()


@router.get("/jobs/{job_id}/planes/{name}")
def get_plane(
    caller: CallerOf,
    job_id: str,
    name: str,
    cut: CutOf,
    problem: Annotated[int, Query(ge=0)] = 0,
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """Of one of the result's arrays, or of the estimate so far."""
    record = caller.job(job_id)
    is_final = record["status"] == "succeeded"
    blobs = {0: record["result"]} if is_final else preview_blobs(record)
    if not blobs:
        return Response(status_code=204)
    version = json.dumps([blobs, name, caller.request.url.query]).encode()
    headers = {"ETag": f'"{hashlib.sha256(version).hexdigest()[:32]}"'}
    if headers["ETag"] in if_none_match:
        return Response(status_code=304, headers=headers)
    if is_final:
        arrays, step = _result_arrays(caller, record, name, "coverage", "support"), 1
    else:
        summary, estimate, light = so_far(caller, record, blobs)
        arrays = {"estimate": estimate} | ({} if light is None else {"coverage": light})
        step = summary["step"]
    if name not in arrays:
        raise ServiceError(404, "This job has no such array.", "Its links name what it has.")
    values, request = arrays[name], json.loads(record["spec"])["request"]
    if name == "estimate" and "batch_axis" in request:
        values = values[checked(problem, len(values), "problem")]
    if name == "outliers":
        values = pictures.tiled(values)
    masks = (arrays.get(mask) if name == "estimate" else None for mask in ("coverage", "support"))
    is_beam = name in _BEAMS or request["operator"]["type"] == "pupil"
    response = cut_response(values, cut, next(masks), next(masks), step, is_beam)
    response.headers.update(headers)
    return response


@router.get("/jobs/{job_id}/frames/{index}")
def get_frame(caller: CallerOf, job_id: str, index: int) -> Response:
    """One frame, then its outliers and its fit where the job has them."""
    record = caller.job(job_id)
    frames = _recent.of(record["spec"], caller.store)
    result = _result_arrays(caller, record, "outliers", "fitted_frames")
    planes = frames.planes(index, result)
    about = {"names": list(planes), "slices": frames.shape[0], "index": index}
    about["nearest_fit"] = frames.nearest_fit(index, result)
    return plane_response(list(planes.values()), about)


@router.get("/jobs/{job_id}/modes")
def get_mode_powers(caller: CallerOf, job_id: str) -> list[float]:
    """Each mode's share of the light."""
    modes = _result_arrays(caller, caller.job(job_id), "modes").get("modes", np.ones((0, 1, 1)))
    powers = np.sum(np.abs(modes / np.abs(modes).max(initial=1e-300)) ** 2, axis=(1, 2))
    return list((powers / (powers.sum() or 1)).tolist())


@router.post("/arrays")
async def upload_or_list(caller: CallerOf) -> Response:
    """A file of several arrays is no fault here, and a browser would log a refusal as one."""
    try:
        return await upload_array(caller)
    except InputError as error:
        if not error.choices:
            raise
        return JSONResponse(
            {"choices": list(map(printable, error.choices)), "cause": printable(error.cause)}
        )


@router.get("/arrays/{array_id}/plane")
def get_upload_plane(caller: CallerOf, array_id: str, cut: CutOf) -> Response:
    return _stored_plane(caller, stored_array(caller, array_id), cut)


@router.get("/jobs/{job_id}/inputs/{name}/plane")
def get_input_plane(caller: CallerOf, job_id: str, name: str, cut: CutOf) -> Response:
    return _stored_plane(caller, _input(caller, job_id, name), cut)


@router.get("/arrays/{array_id}/points")
def get_upload_points(caller: CallerOf, array_id: str) -> dict[str, Any]:
    return _points(caller, stored_array(caller, array_id))


@router.get("/jobs/{job_id}/inputs/{name}/points")
def get_input_points(caller: CallerOf, job_id: str, name: str) -> dict[str, Any]:
    return _points(caller, _input(caller, job_id, name))


def _result_arrays(caller: Caller, record: Record, *names: str) -> dict[str, Array]:
    if record["status"] != "succeeded":
        return {}
    return read_bundle(caller.store.content(record["result"]), names)[1]


def _input(caller: Caller, job_id: str, name: str) -> StoredArray:
    inputs = JobSpec.model_validate_json(caller.job(job_id)["spec"]).inputs
    if name not in inputs:
        raise ServiceError(404, "The job has no such input.", "See its inputs.")
    return inputs[name]


def _stored_plane(caller: Caller, array: StoredArray, cut: CutOf) -> Response:
    """As the file has it, with no corrections."""
    values = fetch(array, caller.store).values
    if sparse.issparse(values) or not values.size:
        return Response(status_code=204)
    values = np.squeeze(values)
    if not array.info.axes and has_frames_last(values.shape, None):
        values = np.moveaxis(values, -1, 0)
    cut.index = cut.index or 0
    return cut_response(values, cut)


def _points(caller: Caller, array: StoredArray) -> dict[str, Any]:
    """The (row, column) of each frame's position or LED, from a whole scan or a table of them."""
    whole = fetch(array, caller.store)
    part = companion(whole, "positions") or whole
    table, units = whole.extras.get("leds", part.values), part.units or [""]
    if sparse.issparse(table) or table.dtype.kind == "c" or not table.size:
        return {"points": []}
    table = np.atleast_2d(np.squeeze(table))
    table = table.T if table.ndim == 2 and len(table) == 2 != table.shape[1] else table
    if (named := axis_columns(part.columns or ())) and len(part.columns or ()) == table.shape[-1]:
        table, units = table[..., named], units[named[0] :] or units
    if table.shape[-1] != 2:
        return {"points": []}
    points = table.reshape(-1, 2)
    step = len(points) // _MOST_POINTS + 1
    kept = np.nan_to_num(points[::step].astype(float), nan=0, posinf=0, neginf=0)
    return {
        "points": kept.tolist(),
        "step": step,
        "unit": "m" if "leds" in whole.extras else units[0],
    }
