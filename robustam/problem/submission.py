"""From a request's JSON and its files to a checked request and decoded arrays."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from robustam.errors import InputError
from robustam.formats.base import Decoded, Reading, Upload
from robustam.formats.measurement import is_scan
from robustam.formats.read import read_array
from robustam.schema.fields import IdReference, JobReference, PartReference
from robustam.schema.inline import from_json
from robustam.schema.models import CodedDiffraction, FourierPtychography, NearField, Ptychography
from robustam.schema.request import (
    MASK_MEND,
    MEASURED_FIELDS,
    OPERATOR_ARRAY_FIELDS,
    TOP_ARRAY_FIELDS,
    RecoverRequest,
    field_path,
)
from robustam.schema.validation import validated
from robustam.settings import Limits

Parts = Mapping[str, Sequence[Upload]]

_OF_A_MICROSCOPE = FourierPtychography.model_fields.keys() - {
    *Ptychography.model_fields,
    *("wavelength", "pixel_size", "defocus"),
}


@dataclass
class Submission:
    #: With a reference in place of each array.
    request: RecoverRequest
    arrays: dict[str, Decoded] = field(default_factory=dict)
    #: The fields that name an array that the server already has.
    stored: dict[str, IdReference | JobReference] = field(default_factory=dict)


def read_submission(body: Any, parts: Parts, limits: Limits, scratch: Path | None) -> Submission:
    """`scratch` is needed only where there are parts."""
    body = _with_named_parts(body, parts)
    if "type" not in body["operator"] and _names_planes(body["operator"]):
        body["operator"] = _as_series(body["operator"])
    unread = dict(body["operator"])
    # Whether the file is a whole scan is known only once it is read.
    expects_scan = (isinstance(body.get("intensities"), dict) or body.get("open") is True) and all(
        name != "type" and name in Ptychography.model_fields for name in body["operator"]
    )
    if expects_scan:
        body["operator"]["type"] = "ptychography"
    elif body["operator"].keys() & _OF_A_MICROSCOPE:
        body["operator"].setdefault("type", "fourier-ptychography")
    elif not body["operator"] and not body.keys() - RecoverRequest.model_fields.keys():
        raise _missing_model()
    submission = Submission(validated(RecoverRequest, body))
    for holder, name in list(submission.request.array_fields()):
        value, path = getattr(holder, name), field_path(name)
        if isinstance(value, dict) and "id" in value:
            submission.stored[name] = validated(IdReference, value, path)
        elif isinstance(value, dict) and "job" in value:
            submission.stored[name] = validated(JobReference, value, path)
        elif isinstance(value, dict) and "part" in value:
            reference = validated(PartReference, value, path)
            if reference.part not in parts or scratch is None:
                cause = (
                    f'There is no part named "{reference.part}", only: '
                    f"{', '.join(parts) or 'none'}."
                )
                raise InputError(
                    path, cause, "Send the file in a multipart request, under that name."
                )
            reading = Reading(
                path, reference, limits, scratch, _expectation(name, submission.request)
            )
            submission.arrays[name] = read_array(parts[reference.part], reading)
        else:
            submission.arrays[name] = (
                value if isinstance(value, Decoded) else Decoded(from_json(value, path))
            )
            setattr(holder, name, {"part": name})
    frames = submission.arrays.get("intensities")
    is_series = frames and "distances" in (frames.geometry or {})
    if expects_scan and is_series and unread.keys() <= {"propagation", "refine_positions"}:
        submission.request.operator = validated(CodedDiffraction, _as_series(unread), "operator")
    elif expects_scan and frames and not (is_scan(frames) or submission.request.open):
        raise _missing_model(f" There are no scan positions in {frames.filename or 'the array'}.")
    take_stated_propagation(submission.request, frames.geometry if frames else None)
    return submission


def take_stated_propagation(request: RecoverRequest, geometry: dict[str, Any] | None) -> None:
    """From the geometry of the frames' file, where the request leaves it out."""
    operator = request.operator
    is_left_out = "propagation" not in operator.model_fields_set
    if is_left_out and isinstance(operator, Ptychography) and (geometry or {}).get("propagation"):
        operator.propagation = NearField(type="fresnel")  # files state only the exception
    if (
        isinstance(operator, Ptychography)
        and "led_distance" in (geometry or {})
        and not request.open
    ):
        said = operator.model_dump(exclude_defaults=True, exclude={"type", "find"})
        if said.keys() <= FourierPtychography.model_fields.keys():  # so nothing asks for a scan
            request.operator = FourierPtychography(type="fourier-ptychography", **said)


def _names_planes(operator: dict[str, Any]) -> bool:
    """Whether it has several distances, which only a focus series can."""
    propagation = operator.get("propagation")
    distances = propagation.get("distance") if isinstance(propagation, dict) else None
    is_several = isinstance(distances, list) and len(distances) > 1
    return is_several and operator.keys() <= CodedDiffraction.model_fields.keys()


def _as_series(operator: dict[str, Any]) -> dict[str, Any]:
    propagation = {"type": "angular-spectrum"} | operator.get("propagation", {})
    return operator | {"type": "coded-diffraction", "propagation": propagation}


def _missing_model(detail: str = "") -> InputError:
    return InputError(
        "operator",
        f"The measurement model is missing.{detail}",
        'Send a part named "matrix" or "positions", or an "operator" with its "type". The file '
        'of a whole scan needs none, when it is sent as "intensities". On the command line, give '
        "--positions, --raster or --model.",
    )


def _with_named_parts(body: Any, parts: Parts) -> Any:
    """A part named after an array field fills it, and implies the type of the operator."""
    if not isinstance(body, dict):
        raise InputError(
            "request", "It is not a JSON object.", 'Send {"operator": ..., "amplitudes": ...}.'
        )
    body = dict(body)
    operator = body.get("operator") or {}
    if not isinstance(operator, dict):
        raise InputError(
            "operator", "It is not an object.", 'Send {"type": "matrix", "matrix": ...}.'
        )
    operator = dict(operator)
    referred = {
        value["part"]
        for value in (*body.values(), *operator.values())
        if isinstance(value, dict) and isinstance(value.get("part"), str)
    }
    for name in sorted(parts.keys() - referred):
        if name not in (*OPERATOR_ARRAY_FIELDS, *TOP_ARRAY_FIELDS):
            raise _unused_part(name)
        holder = operator if name in OPERATOR_ARRAY_FIELDS else body
        if holder.get(name) is not None:
            raise InputError(
                field_path(name), "It is given both in the JSON and as a part.", "Send one."
            )
        holder[name] = {"part": name}
    implied = {kind for name, kind in OPERATOR_ARRAY_FIELDS.items() if name in operator}
    implied |= {"ptychography"} if "raster" in operator else set()
    if len(implied) == 1:
        operator.setdefault("type", implied.pop())
    return body | {"operator": operator}


def _unused_part(name: str) -> InputError:
    if name == "mask":
        return InputError(name, "No field uses this part.", MASK_MEND)
    fields = [*OPERATOR_ARRAY_FIELDS, *TOP_ARRAY_FIELDS]
    close = difflib.get_close_matches(name, fields, 1, 0.75)
    mend = (
        f"Name a file's part after its field ({', '.join(fields)}). All else goes in the JSON part "
        '"request", as in {"amplitudes": {"part": "file", "dataset": "b"}}.'
    )
    return InputError(
        name, "No field uses this part.", f'Did you mean "{close[0]}"?' if close else mend
    )


def _expectation(name: str, request: RecoverRequest) -> str | None:
    if name in ("matrix", "phases", "signs", "positions", "illumination"):
        return "table"
    return "vector" if name in MEASURED_FIELDS and request.batch_axis is None else None
