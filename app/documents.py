"""A job's record as the JSON that clients see."""

import json
from datetime import UTC, datetime
from typing import Any

from robustam.schema import quick_json
from robustam.schema.inline import to_json
from robustam.schema.responses import ENDED
from robustam.store.ledger import Record, Reply
from robustam.store.results import read_bundle
from robustam.store.store import Store

MOST_INLINE_ENTRIES = 65_536


def job_summary(record: Record, root: str) -> dict[str, Any]:
    path = f"{root}/jobs/{record['id']}"
    linked = ["trace", "events", *record.get("extras", "").split()]
    if record["status"] not in ENDED:
        linked.append("stop")
    if record["status"] == "succeeded" or preview_blobs(record):
        linked.append("preview")
    if "open" in record:
        linked += ["frames", "close"]
    attempts = [int(count) for name, count in record.items() if name.startswith("attempts:")]
    return {
        "id": record["id"],
        "status": record["status"],
        "label": json.loads(record["label"]),
        "verdict": record.get("verdict"),
        **{f"{name}_at": _time(record.get(name)) for name in ("created", "started", "finished")},
        "attempts": max(attempts, default=0),
        "parts": int(record["parts"]),
        "parts_done": int(record["done"]),
        "error": json.loads(record.get("error", "null")),
        "live": _live(record) if "frames" in record else None,
        "links": {"self": path} | {name: f"{path}/{name}" for name in linked},
    }


def _live(record: Record) -> dict[str, Any]:
    return {
        "open": "open" in record,
        "frames": int(record["frames"]),
        "frames_shown": int(record.get("shown", 0)),
        "frames_planned": int(record["planned"]) if "planned" in record else None,
        "closes_at": _time(record.get("closes")),
        "problem": json.loads(record.get("problem", "null")),
    }


def preview_blobs(record: Record) -> dict[int, str]:
    """For each part that has something to show, its result or else its preview."""
    if "shares" in record:  # these are no estimates, so only the latest preview counts
        parts = reversed(range(int(record["parts"]) + 1))
        return next(({0: blob} for part in parts if (blob := record.get(f"preview:{part}"))), {})
    return {
        part: blob
        for part in range(int(record["parts"]))
        if (blob := record.get(f"result:{part}") or record.get(f"preview:{part}"))
    }


def job_json(job: Reply, store: Store, root: str) -> bytes:
    # Shell scripts match text such as '"verdict": "exact"', so the spaces stay.
    return json.dumps(job_document(job, store, root)).encode()


def job_document(job: Reply, store: Store, root: str) -> dict[str, Any]:
    record = job.record
    spec, result = quick_json.loads(record["spec"]), None
    if record["status"] == "succeeded":
        result, arrays = read_bundle(
            store.content(record["result"], job.journalled),
            ("estimate", "probe"),
            MOST_INLINE_ENTRIES,
        )
        result |= {
            name: to_json(arrays[name]) if name in arrays else None
            for name in ("estimate", "probe")
        }
    elif record["status"] == "running":
        result = {"trace": store.ledger.live_trace(record), "estimate": None}
    inputs = {name: array["info"] for name, array in spec["inputs"].items()}
    details = {"request": spec["request"], "inputs": inputs, "result": result}
    return job_summary(record, root) | details


def trace_of(record: Record, store: Store) -> list[dict[str, Any]]:
    if record["status"] != "succeeded":
        return store.ledger.live_trace(record)
    return list(read_bundle(store.content(record["result"]), ())[0]["trace"])


def _time(seconds: str | None) -> str | None:
    return seconds and datetime.fromtimestamp(float(seconds), UTC).isoformat(
        timespec="microseconds"
    )
