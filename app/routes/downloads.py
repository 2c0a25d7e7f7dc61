"""A job's arrays and trace as files, and Hadamard signs."""

import csv
import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse

from app import exports
from app.documents import trace_of
from app.exports import WantedOf, array_response, written_response
from app.service import Caller, CallerOf
from robustam.errors import InputError, ServiceError
from robustam.formats.write import write_array
from robustam.result.record import FITTED_ARRAYS, ON_THE_SAMPLE, WHOLE_FORMATS
from robustam.result.traces import trace_columns
from robustam.schema.responses import ENDED
from robustam.store.arrays import fetch
from robustam.store.ledger import Record
from robustam.store.results import read_bundle, read_result
from robustam.store.spec import JobSpec
from solvers.operators.signs import padded_length, seeded_signs

router = APIRouter(tags=["downloads"], responses=exports.RESPONSES)

_MOST_SIGNS = 1 << 28


@router.get("/jobs/{job_id}/estimate", response_class=Response)
def get_estimate(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
    """As hdf5 (NeXus), cxi, npz or mat, the file holds the whole result."""
    if (name := wanted.format()) not in WHOLE_FORMATS or wanted.view:
        return _result_array(caller, job_id, "estimate", wanted)
    record = _succeeded(caller, job_id)
    result = read_result(
        caller.store.content(record["result"]),
        request=json.loads(record["spec"])["request"],
        job_id=job_id,
    )
    caller.store.require_space(2 * result.estimate.nbytes, for_a_result=True)
    return written_response(caller.store, "estimate", name, lambda path: result.save(path, name))


@router.get("/jobs/{job_id}/outliers", response_class=Response)
def get_outliers(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
    """True where a measurement was rejected, laid out like the measurements."""
    return _result_array(caller, job_id, "outliers", wanted)


@router.get("/jobs/{job_id}/probe", response_class=Response)
def get_probe(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
    """The probe that a ptychography job fitted."""
    return _result_array(caller, job_id, "probe", wanted)


@router.get("/jobs/{job_id}/coverage", response_class=Response)
def get_coverage(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
    """The light that each pixel of a scanned object received, from 0 to 1."""
    return _result_array(caller, job_id, "coverage", wanted)


def _add_fitted_array(name: str, meaning: str) -> None:
    def get(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
        return _result_array(caller, job_id, name, wanted)

    path = f"/jobs/{{job_id}}/{name}"
    router.get(path, response_class=Response, name=f"get_{name}", description=meaning)(get)


for _name, _meaning in FITTED_ARRAYS.items():
    _add_fitted_array(_name, _meaning)


@router.get("/jobs/{job_id}/trace", response_class=Response)
def get_trace(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
    """The trace so far: JSON by default, or csv, npy, npz, mat or hdf5 with named columns."""
    trace, name = trace_of(caller.job(job_id), caller.store), wanted.format("json")
    if name == "json":
        return JSONResponse(trace)
    if name in ("png", "tiff", "imagej", "cxi"):
        raise InputError("format", "A trace is a table, not an image.", "Ask for json or csv.")
    return written_response(
        caller.store, "trace", name, lambda path: _write_trace(path, trace, name)
    )


@router.get("/jobs/{job_id}/signs", response_class=Response)
def get_job_signs(caller: CallerOf, job_id: str, wanted: WantedOf) -> Response:
    """The signs of a Hadamard job, one row for each modulation."""
    spec = JobSpec.model_validate_json(caller.job(job_id)["spec"])
    operator = spec.request["operator"]
    if "signs" in spec.inputs:
        return array_response(
            caller.store, "signs", fetch(spec.inputs["signs"], caller.store).values, wanted
        )
    if operator["type"] != "hadamard":
        raise ServiceError(404, "This job has no Hadamard operator.", "Only those have signs.")
    return get_signs(
        caller, wanted, int(np.prod(operator["shape"])), operator["modulations"], operator["seed"]
    )


@router.get("/hadamard/signs", response_class=Response)
def get_signs(
    caller: CallerOf,
    wanted: WantedOf,
    size: Annotated[
        int, Query(ge=1, le=_MOST_SIGNS, description="Entries of the signal.", examples=[256])
    ],
    modulations: Annotated[int, Query(ge=1, le=_MOST_SIGNS, examples=[8])],
    seed: Annotated[int, Query(ge=0, lt=1 << 64, examples=[7])],
) -> Response:
    """The signs that a seed stands for, to load into an instrument."""
    if modulations * padded_length(size) > _MOST_SIGNS:
        raise InputError(
            "modulations", f"That is more than {_MOST_SIGNS} signs.", "Generate them yourself."
        )
    return array_response(caller.store, "signs", seeded_signs(seed, modulations, size), wanted)


def _succeeded(caller: Caller, job_id: str) -> Record:
    record = caller.job(job_id)
    if (status := record["status"]) != "succeeded":
        mend = "See its error." if status in ENDED else 'Wait for it with "Prefer: wait".'
        raise ServiceError(409, f"The job has no result: its status is {status}.", mend)
    return record


def _result_array(caller: Caller, job_id: str, name: str, wanted: exports.Wanted) -> Response:
    record = _succeeded(caller, job_id)
    summary, arrays = read_bundle(caller.store.content(record["result"]), (name, "coverage"))
    if name not in arrays:
        raise ServiceError(404, f"This job has no {name}.", "Its links name what it has.")
    return array_response(
        caller.store,
        name,
        arrays[name],
        wanted,
        arrays.get("coverage") if name == "estimate" else None,
        summary.get("pixel_size") if name in ON_THE_SAMPLE else None,
    )


def _write_trace(path: Path, trace: list[dict[str, Any]], format_name: str) -> None:
    columns = trace_columns(trace)
    if format_name == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        return
    arrays = [
        np.array(column, dtype="S20" if name == "stage" else None)
        for name, column in columns.items()
    ]
    write_array(
        path,
        "trace",
        np.asarray(
            np.rec.fromarrays(
                arrays, dtype=[(n, a.dtype) for n, a in zip(columns, arrays, strict=True)]
            )
        ),
        format_name,
    )
