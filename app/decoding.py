"""The steps of a submission that touch users' bytes. They can run in the sandbox."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from app.bodies import Body
from robustam.errors import InputError
from robustam.formats.base import Reading
from robustam.formats.read import read_array
from robustam.problem.feasibility import is_small
from robustam.problem.inputs import Inputs
from robustam.problem.pieces import PIECE_FIELDS, ready_to_open
from robustam.problem.prepare import prepare
from robustam.problem.submission import read_submission
from robustam.schema.fields import IdReference, JobReference, ReadOptions
from robustam.schema.inline import is_sparse
from robustam.schema.json_text import parse_json
from robustam.schema.request import RecoverRequest
from robustam.schema.validation import validated
from robustam.settings import Limits
from robustam.store.arrays import StoredArray, load, stage
from robustam.store.content import Content
from robustam.store.spec import JobSpec


@dataclass
class Plan:
    lane: str
    parts: int
    part_size: int
    batch: int
    #: For an image that is solved in parts, how many shares they have in all.
    shares: int = 0


@dataclass
class Staged:
    spec: JobSpec
    #: The blobs of the arrays that came with the request.
    contents: dict[str, Content]
    #: Those that the server already has, by field.
    references: dict[str, IdReference | JobReference]


#: Makes a whole request of the JSON that was sent.
Wording = Callable[[Any], Any]


def as_sent(fields: Any) -> Any:
    return fields


def as_piece(fields: Any) -> Any:
    """Further frames of an open scan."""
    if not isinstance(fields, dict) or fields.keys() - PIECE_FIELDS:
        cause = "Further frames come with nothing but their positions."
        raise InputError("request", cause, 'Send {"intensities": ..., "positions": ...}.')
    operator = {"type": "ptychography", "positions": fields.get("positions")}
    return {"operator": operator, "intensities": fields.get("intensities")}


def decode_request(body: Body, limits: Limits, wording: Wording) -> Staged:
    return _staged(wording(_json_of(body, limits)), body, limits)


def decode_dense_request(body: Body, limits: Limits, wording: Wording) -> Staged | None:
    """None if its JSON holds a sparse matrix, of which a few bytes can declare a huge one."""
    fields = _json_of(body, limits)
    return None if _has_sparse(fields) else _staged(wording(fields), body, limits)


def _json_of(body: Body, limits: Limits) -> Any:
    requests = body.parts.get("request", [])
    if len(requests) > 1:
        raise InputError("request", "It is given more than once.", "Send one.")
    text = requests[0].path.read_bytes() if requests else body.text
    return {} if text is None else parse_json(text, "request", limits.max_nesting)


def _has_sparse(value: Any) -> bool:
    return isinstance(value, dict) and (is_sparse(value) or any(map(_has_sparse, value.values())))


def _staged(fields: Any, body: Body, limits: Limits) -> Staged:
    files = {name: uploads for name, uploads in body.parts.items() if name != "request"}
    submission = read_submission(fields, files, limits, body.folder)
    if submission.request.open:
        ready_to_open(submission)
    inputs, contents = {}, {}
    for name, decoded in submission.arrays.items():
        inputs[name], blobs = stage(decoded, body.folder)
        contents.update(blobs)
    request = submission.request.model_dump(mode="json", exclude_none=True)
    is_stated = "propagation" in submission.request.operator.model_fields_set
    if not is_stated and (submission.request.open or "intensities" in submission.stored):
        request["operator"].pop("propagation", None)  # the frames' file may yet state it
    return Staged(JobSpec(request=request, inputs=inputs), contents, submission.stored)


def plan(spec: JobSpec, contents: dict[str, Content], limits: Limits) -> Plan:
    """Refuse whatever can be known to fail, and size the rest."""
    inputs = Inputs(
        {name: load(array, contents) for name, array in spec.inputs.items()}, checking=True
    )
    prepared = prepare(RecoverRequest.model_validate(spec.request), inputs, limits)
    size, lane = prepared.part_size, "small" if is_small(prepared.problem) else "large"
    if parts := prepared.share_parts():
        return Plan(lane, len(parts), size, 1, parts[-1].stop)
    return Plan(lane, len(prepared.parts(size)), size, prepared.arrangement.batch)


def decode_array(
    body: Body, query: dict[str, str], limits: Limits
) -> tuple[StoredArray, dict[str, Content]]:
    parts, folder = body.parts, body.folder
    if "file" not in parts or folder is None:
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
