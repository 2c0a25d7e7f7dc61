"""The page's list of jobs, with what tells one run from another."""

import functools
import json
from typing import Annotated, Any

from fastapi import APIRouter, Query

from app.documents import job_summary
from app.service import Caller, CallerOf
from robustam.schema.request import MEASURED_FIELDS
from robustam.store.ledger import Record
from robustam.store.results import read_bundle
from robustam.store.store import Store

router = APIRouter(prefix="/page", include_in_schema=False)

_PAGE = 30
_FIGURES = ("explained", "resolution", "solve_seconds", "shape", "dtype")


@router.get("/jobs")
def list_runs(
    caller: CallerOf, cursor: Annotated[int | None, Query(ge=1, lt=1 << 53)] = None
) -> dict[str, Any]:
    records = caller.ledger.page(caller.owner, None, cursor, _PAGE + 1)
    following = int(records[_PAGE - 1]["sequence"]) if len(records) > _PAGE else None
    return {"jobs": [_run(caller, record) for record in records[:_PAGE]], "next_cursor": following}


def _run(caller: Caller, record: Record) -> dict[str, Any]:
    spec = json.loads(record["spec"])
    inputs = spec["inputs"]
    measured = next((inputs[name] for name in MEASURED_FIELDS if name in inputs), None)
    is_final = record["status"] == "succeeded"
    return job_summary(record, caller.root) | {
        "request": spec["request"],
        "inputs": {
            name: {"filename": array["info"].get("filename")} for name, array in inputs.items()
        },
        # Runs of the same measurements share it, however those were sent.
        "data": measured["blob"][:16] if measured else record["id"],
        "result": _figures(caller.store, record["result"]) if is_final else None,
    }


@functools.lru_cache(1024)
def _figures(store: Store, blob: str) -> dict[str, Any]:
    summary = read_bundle(store.content(blob), ())[0]
    verdicts = [problem["verdict"] for problem in summary.get("problems") or ()]
    counts = {"problem_count": len(verdicts), "unreliable_count": verdicts.count("unreliable")}
    return {name: summary.get(name) for name in _FIGURES} | counts
