"""Recovery in this process, with no server."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from robustam.calls.call import as_file, numeric, request_body
from robustam.calls.progress import (
    Callback,
    Progress,
    Running,
    Show,
    progress_display,
    stopping_on_interrupt,
)
from robustam.errors import InputError
from robustam.formats.base import Decoded, Upload
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import Prepared, prepare
from robustam.problem.run import finished, run_part
from robustam.problem.submission import read_submission
from robustam.result.record import Result
from robustam.schema.request import field_path
from robustam.settings import Limits
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Observer, SoFar, TraceEntry


def recover(
    operator: Any = None,
    amplitudes: Any = None,
    *,
    progress: Progress = False,
    callback: Callback | None = None,
    **fields: Any,
) -> Result:
    """Recover x from amplitudes |A x|, some of them grossly wrong.

    Parameters
    ----------
    operator
        A matrix (dense, sparse, or a path), a SciPy or PyLops LinearOperator, or a dict like the
        `operator` of POST /recover. The file of a whole scan needs none.
    amplitudes
        An array, a path, or a `File`. Pass `intensities=` instead for squared amplitudes.
    progress
        True for a progress bar, or a function that takes each entry of the trace.
    callback
        Called as `callback(entry, solve)` with each entry of the trace. `solve.estimate()` gives
        the estimate so far, and `solve.stop()` ends the solve with it, as Ctrl-C does.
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
            raise InputError(field_path(name), "It names an array on a server.", "Use a Client.")
        request = submission.request
        if request.open:
            raise InputError("open", "Only a service can wait for more frames.", "Use a Client.")
        prepared = prepare(request, Inputs(submission.arrays), limits)
        reporter = _Reporter(prepared, show, callback)
        with stopping_on_interrupt(reporter.stop):
            for rows in prepared.parts(prepared.part_size):
                spent = sum(part.solve_seconds for part in reporter.done)
                reporter.done.append(run_part(prepared, rows, reporter, seconds_spent=spent))
    result = finished(reporter.done, request.batch_axis)
    result.request = request.model_dump(mode="json", exclude_none=True)
    return result


class _Reporter(Observer):
    def __init__(self, prepared: Prepared, show: Show, callback: Callback | None) -> None:
        self.prepared, self.show, self.callback = prepared, show, callback
        self.done: list[Result] = []
        self.stopped = False

    def stop(self) -> None:
        self.stopped = True

    def wants_stop(self) -> bool:
        return self.stopped

    def on_iteration(self, entry: TraceEntry) -> None:
        self.show(entry)

    def on_estimate(self, entry: TraceEntry, so_far: SoFar) -> None:
        if self.callback:
            self.callback(entry, Running(partial(self._estimate, so_far), self.stop))

    def _estimate(self, so_far: SoFar) -> Array | None:
        """In a batch, the problems that are not yet begun are zero."""
        if not (present := so_far()):
            return None
        arrangement = self.prepared.arrangement
        signals = present.signals(self.prepared.signal_shape)
        if arrangement.batch_axis is None:
            return np.array(signals[0])
        begun = [*(part.estimate for part in self.done), signals]
        waiting = (arrangement.batch - sum(map(len, begun)), *signals.shape[1:])
        return np.concatenate([*begun, np.zeros(waiting, signals.dtype)])
