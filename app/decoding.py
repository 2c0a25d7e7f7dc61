"""The steps of a submission that touch users' bytes. They can run in the sandbox."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from app.bodies import Parts
from robustam.errors import InputError
from robustam.formats.base import Reading
from robustam.formats.read import read_array
from robustam.problem.feasibility import is_small
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import prepare
from robustam.schema.json_text import parse_json
from robustam.schema.request import ReadOptions, RecoverRequest, validated
from robustam.settings import Limits
from robustam.store.arrays import StoredArray, load, stage
from robustam.store.spec import JobSpec
from robustam.submission import read_submission


@dataclass
class Plan:
    lane: str
    parts: int
    part_size: int


def decode_request(parts: Parts, limits: Limits, folder: Path) -> tuple[JobSpec, dict[str, str]]:
    """The job with its new arrays staged in `folder`, and the ids of those uploaded earlier."""
    requests = parts.get("request", [])
    if len(requests) > 1:
        raise InputError("request", "It is given more than once.", "Send one.")
    body = (
        parse_json(requests[0].path.read_bytes(), "request", limits.max_nesting) if requests else {}
    )
    files = {name: uploads for name, uploads in parts.items() if name != "request"}
    submission = read_submission(body, files, limits, folder)
    inputs = {name: stage(decoded, folder) for name, decoded in submission.arrays.items()}
    request = submission.request.model_dump(mode="json", exclude_none=True)
    return JobSpec(request=request, inputs=inputs), submission.stored


def plan(spec: JobSpec, paths: dict[str, Path], limits: Limits) -> Plan:
    """Refuse whatever can be known to fail, and size the rest."""
    inputs = Inputs(
        {name: load(array, paths) for name, array in spec.inputs.items()}, checking=True
    )
    prepared = prepare(RecoverRequest.model_validate(spec.request), inputs, limits)
    problem, size = prepared.problem, prepared.part_size
    small = is_small(problem.operator, len(problem.amplitudes), problem.options)
    return Plan("small" if small else "large", len(prepared.parts(size)), size)


def decode_array(parts: Parts, query: dict[str, str], limits: Limits, folder: Path) -> StoredArray:
    if "file" not in parts:
        cause = f"There is no part named file, only: {', '.join(parts) or 'none'}."
        raise InputError("file", cause, "Send it as in curl -F file=@frames.h5.")
    fields: dict[str, Any] = query | {
        name: uploads[-1].head(2000).decode(errors="replace")
        for name, uploads in parts.items()
        if name != "file"
    }
    fields = {name: value for name, value in fields.items() if value != ""}
    if "shape" in fields:
        fields["shape"] = fields["shape"].strip("[]() ").replace("x", ",").replace(",", " ").split()
    reading = Reading("file", validated(ReadOptions, fields), limits, folder)
    return stage(read_array(parts["file"], reading), folder)
