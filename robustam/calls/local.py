"""Recovery in this process, with no server."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from robustam.calls.call import as_file, numeric, request_body
from robustam.calls.progress import Progress, progress_display
from robustam.errors import InputError
from robustam.formats.base import Decoded, Upload
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import prepare
from robustam.problem.run import finished, run_part
from robustam.problem.submission import read_submission
from robustam.result.record import Result
from robustam.schema.request import field_path
from robustam.settings import Limits
from solvers.runtime.monitor import Observer, TraceEntry


def recover(
    operator: Any, amplitudes: Any = None, *, progress: Progress = False, **fields: Any
) -> Result:
    """Recover x from amplitudes |A x|, some of them grossly wrong.

    Parameters
    ----------
    operator
        A matrix (dense, sparse, or a path), a SciPy or PyLops LinearOperator, or a dict like the
        `operator` of POST /recover.
    amplitudes
        An array, a path, or a `File`. Pass `intensities=` instead for squared amplitudes.
    progress
        True for a progress bar, or a function that takes each entry of the trace.
    fields
        Any other field of POST /recover, or of its `options`.
    """
    parts: dict[str, list[Upload]] = {}

    def encode(name: str, value: Any) -> Any:
        if file := as_file(value):
            parts[name] = [Upload(path, path.name) for path in file.files(field_path(name))]
            return {"part": name, **file.reading}
        return Decoded(value if hasattr(value, "matvec") else numeric(name, value), "array")

    body, limits = request_body(operator, amplitudes, fields, encode), Limits()
    with (
        tempfile.TemporaryDirectory(prefix="robustam-") as scratch,
        progress_display(progress) as show,
    ):
        submission = read_submission(body, parts, limits, Path(scratch))
        for name in submission.stored:
            raise InputError(field_path(name), "An id names an array on a server.", "Use a Client.")
        request = submission.request
        prepared = prepare(request, Inputs(submission.arrays), limits)
        done: list[Result] = []
        for rows in prepared.parts(prepared.part_size):
            spent = sum(part.solve_seconds for part in done)
            done.append(run_part(prepared, rows, _Reporter(show), seconds_spent=spent))
    result = finished(done, request.batch_axis)
    result.request = request.model_dump(mode="json", exclude_none=True)
    return result


class _Reporter(Observer):
    def __init__(self, show: Callable[[TraceEntry], None]) -> None:
        self.show = show

    def on_iteration(self, entry: TraceEntry) -> None:
        self.show(entry)
