"""Opening a scan, and adding frames to it. Nothing is acknowledged before it is durable."""

import hashlib
import json
from collections.abc import Mapping

from robustam.errors import InputError, ServiceError, TooLargeError, size_text
from robustam.formats.base import Decoded
from robustam.problem.pieces import PIECE_FIELDS, Piece, later_piece, opening_piece
from robustam.store.arrays import load
from robustam.store.content import Content
from robustam.store.ledger import Record, new_id
from robustam.store.scan_ledger import Tally
from robustam.store.spec import JobSpec
from robustam.store.store import Store, just_deleted


def opening_fields(spec: JobSpec, contents: Mapping[str, Content], store: Store) -> dict[str, str]:
    """What the record of an open job has beyond others."""
    piece = opening_piece(_arrays(spec, contents))
    fields = {"open": store.settings.open_seconds, "pieces": 0, "frames": 0, "bytes": 0}
    if piece.frames:
        fields |= vars(_tally(piece, piece.is_plan))
    if piece.is_plan:
        fields["planned"] = piece.position_count
    return {name: str(value) for name, value in fields.items()}


def append(
    store: Store,
    record: Record,
    spec: JobSpec,
    staged: Mapping[str, Content],
    contents: Mapping[str, Content],
    key: str | None,
) -> None:
    """`spec` has the piece's arrays, `staged` their new blobs, and `contents` all their blobs."""
    is_planned, holder, ledger = "planned" in record, new_id(), store.ledger
    tally = _tally(later_piece(_arrays(spec, contents), is_planned), is_planned)
    meaning = json.dumps({name: array.blobs for name, array in sorted(spec.inputs.items())})
    once = (key, hashlib.sha256(meaning.encode()).hexdigest()[:32]) if key else None
    piece = JobSpec(request={}, inputs=spec.inputs).model_dump_json(exclude_defaults=True)
    store.require_space()
    with store.recording(holder, {blob: staged.get(blob) for blob in spec.blobs}) as enclosed:
        outcome = ledger.scans.append(
            record["id"], holder, piece, tally, once=once, blobs=spec.blobs, enclosed=enclosed
        )
        if outcome not in ("added", "repeated"):
            present = ledger.job(record["id"], record["owner"]) or record
            raise _refusal(outcome, present, tally, store.settings.max_decoded_bytes)
    if outcome == "repeated":
        ledger.blobs.unhold(holder, spec.blobs)


def _arrays(spec: JobSpec, contents: Mapping[str, Content]) -> dict[str, Decoded]:
    return {name: load(spec.inputs[name], contents) for name in PIECE_FIELDS if name in spec.inputs}


def _tally(piece: Piece, is_planned: bool) -> Tally:
    assert piece.frames
    frames, table, position_kind = piece.frames.values, piece.positions, ""
    if table and not is_planned:
        position_kind = f"{table.values.shape[1]} columns"
        position_kind += f" named {', '.join(table.columns)}" if table.columns else ""
        position_kind += f" in {', '.join(table.units)}" if table.units else ""
    frame_kind = f"{frames.shape[1]} x {frames.shape[2]} {frames.dtype.name}"
    return Tally(len(frames), frames.nbytes, frame_kind, position_kind)


def _refusal(outcome: str, record: Record, tally: Tally, limit: int) -> Exception:
    if outcome == "gone":
        return just_deleted()
    if outcome == "conflict":
        cause = "It was already used for other frames of this scan."
        return InputError("Idempotency-Key", cause, "Use a new key for each new piece.")
    if outcome in ("frame_kind", "position_kind"):
        cause = f"These are {getattr(tally, outcome)}, and the scan's are {record[outcome]}."
        field = "intensities" if outcome == "frame_kind" else "positions"
        return InputError(field, cause, "Send all pieces of a scan in the same form.")
    if outcome == "unplanned":
        cause = (
            f"The scan has {record['planned']} positions and {record['frames']} frames, so there "
            f"is no place for {tally.frames} more."
        )
        return InputError("intensities", cause, "Close it, and open another.")
    if outcome == "full":
        cause = f"The scan would grow beyond the limit of {size_text(limit)}."
        return TooLargeError("intensities", cause, "Close it, or raise ROBUSTAM_MAX_DECODED_BYTES.")
    why = " It was closed because no frames came for too long." * ("forgotten" in record)
    cause = f"The job takes no more frames: it has {record['frames']}.{why}"
    return ServiceError(409, cause, "Open another scan for these.")
