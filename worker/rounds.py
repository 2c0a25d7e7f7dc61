"""A round of an open scan: a few passes over the frames so far, for the preview alone."""

import time
from functools import partial

from robustam.errors import InputError
from robustam.problem.prepare import Prepared
from robustam.problem.run import run_part
from robustam.schema.request import SolverOptions
from robustam.store.checkpoints import checkpoint_bundle
from robustam.store.gathering import cache_folder, gathered, whole_request
from robustam.store.spec import JobSpec
from solvers.imaging.scan.live import OpenScan
from solvers.imaging.scan.model import Scan
from solvers.runtime.monitor import Observer, SoFar, TraceEntry
from solvers.solve import ImagingProblem
from worker.lease import Stopped
from worker.storage import TaskStorage
from worker.watch import preview_bundle

#: Arrays in the shape of the final estimate, which a scan does not have before its last frame.
_FOR_THE_WHOLE_SCAN = ("initial_estimate", "reference", "support")


def make_round(storage: TaskStorage) -> None:
    if (frames := int(storage.record["frames"])) == 1:
        raise InputError("intensities", "One frame gives no image yet.", "Add the next frames.")
    if frames:
        _fit(storage.patiently(partial(_prepared_so_far, storage)), storage)
    claim = storage.claim
    storage.patiently(partial(storage.ledger.scans.end_round, claim.job, claim.token))


def _prepared_so_far(storage: TaskStorage) -> Prepared:
    """Only the default method has rounds, whichever is to solve the whole scan."""
    spec, store = JobSpec.model_validate_json(storage.record["spec"]), storage.store
    arrays = gathered(store, storage.record, cache_folder(store, storage.claim.job))
    request = whole_request(spec, arrays["intensities"])
    changes = {"options": SolverOptions(seed=request.options.seed)}
    request = request.model_copy(update=changes | dict.fromkeys(_FOR_THE_WHOLE_SCAN))
    for name in (*arrays, *_FOR_THE_WHOLE_SCAN):
        spec.inputs.pop(name, None)
    return storage.prepared(spec, request, arrays)


def _fit(prepared: Prepared, storage: TaskStorage) -> None:
    problem = prepared.problem
    assert isinstance(problem, ImagingProblem)
    assert isinstance(problem.instrument, Scan)
    problem.instrument = OpenScan.of(problem.instrument)
    run_part(prepared, slice(0, 1), watch := _RoundWatch(storage), storage.saved("state"))
    if reached := watch.so_far():
        frames = {"frames": prepared.arrangement.shape[0]}
        reached.trace = []  # the job's trace, and its limits, are those of the closing solve
        summary, arrays = preview_bundle(reached, prepared.signal_shape)
        storage.patiently(partial(storage.keep, "preview", summary | frames, arrays))
        storage.patiently(partial(storage.keep, "state", *checkpoint_bundle(reached)))


class _RoundWatch(Observer):
    def __init__(self, storage: TaskStorage) -> None:
        self.lease, self.drain_deadline = storage.lease, storage.drain_deadline
        self.so_far: SoFar = lambda: None

    def wants_stop(self) -> bool:
        return self.lease.stop_asked

    def on_side_iteration(self) -> None:
        if self.lease.lost_at or time.monotonic() > self.drain_deadline():
            raise Stopped

    def on_estimate(self, entry: TraceEntry, so_far: SoFar) -> None:
        self.on_side_iteration()
        self.so_far = so_far
