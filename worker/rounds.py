"""A round of an open scan: a few passes over the frames so far, for the preview alone."""

from collections.abc import Callable

from robustam.problem.prepare import Prepared
from robustam.problem.run import run_part
from robustam.schema.request import RecoverRequest, SolverOptions
from robustam.store.checkpoints import checkpoint_bundle
from solvers.imaging.scan.live import OpenScan
from solvers.imaging.scan.model import Scan
from solvers.runtime.monitor import Checkpoint, Observer, SoFar, TraceEntry
from solvers.solve import ImagingProblem
from worker.lease import Lease, Stopped
from worker.watch import Keep, preview_bundle

#: Arrays in the shape of the final estimate, which a scan does not have before its last frame.
FOR_THE_WHOLE_SCAN = ("initial_estimate", "reference", "support")


def for_a_round(request: RecoverRequest) -> RecoverRequest:
    """Only the default method has rounds, whichever is to solve the whole scan."""
    options = SolverOptions(seed=request.options.seed)
    return request.model_copy(update={"options": options} | dict.fromkeys(FOR_THE_WHOLE_SCAN))


def run_round(
    prepared: Prepared,
    resume: Checkpoint | None,
    lease: Lease,
    keep: Keep,
    is_late: Callable[[], bool],
) -> None:
    problem = prepared.problem
    assert isinstance(problem, ImagingProblem)
    assert isinstance(problem.instrument, Scan)
    problem.instrument = OpenScan.of(problem.instrument)
    run_part(prepared, slice(0, 1), watch := _RoundWatch(lease, is_late), resume)
    if reached := watch.so_far():
        frames = {"frames": prepared.arrangement.shape[0]}
        reached.trace = []  # the job's trace, and its limits, are those of the closing solve
        summary, arrays = preview_bundle(reached, prepared.signal_shape)
        keep("preview", summary | frames, arrays)
        keep("state", *checkpoint_bundle(reached))


class _RoundWatch(Observer):
    def __init__(self, lease: Lease, is_late: Callable[[], bool]) -> None:
        self.lease, self.is_late = lease, is_late
        self.so_far: SoFar = lambda: None

    def wants_stop(self) -> bool:
        return self.lease.stop_asked

    def on_side_iteration(self) -> None:
        if self.lease.lost_at or self.is_late():
            raise Stopped

    def on_estimate(self, entry: TraceEntry, so_far: SoFar) -> None:
        self.on_side_iteration()
        self.so_far = so_far
