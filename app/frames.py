"""A job's frames as its solver saw them: in order, corrected, cropped and binned."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from app.planes import checked
from robustam.errors import ServiceError
from robustam.problem.arrangement import Arrangement
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import Prepared, prepare
from robustam.schema.request import RecoverRequest
from robustam.store.arrays import load
from robustam.store.spec import JobSpec
from robustam.store.store import Store
from solvers.imaging.frames import evenly_spread
from solvers.runtime.arrays import Array
from solvers.solve import ImagingProblem

_KEPT_SECONDS = 30


@dataclass
class JobFrames:
    prepared: Prepared

    @property
    def shape(self) -> tuple[int, ...]:
        """A lone 3-D pattern counts as a stack of frames."""
        problem = self.prepared.problem
        model = problem.instrument if isinstance(problem, ImagingProblem) else problem.operator
        *counts, rows, columns = 1, *model.measurement_shape
        return math.prod(counts), rows, columns

    def planes(self, index: int, result: dict[str, Array]) -> dict[str, Array]:
        """The measured intensities, and what the result has of their fit and their outliers."""
        planes = {"measured": self._measured(checked(index, self.shape[0]))}
        if "outliers" in result:
            planes["outliers"] = self._outliers(self.prepared.arrangement, result, index)
        if "fitted_frames" in result:
            fits = result["fitted_frames"].reshape(-1, *self.shape[1:])
            if len(found := np.flatnonzero(evenly_spread(self.shape[0], len(fits)) == index)):
                planes["fitted"] = fits[found[0]]
        return planes

    def nearest_fit(self, index: int, result: dict[str, Array]) -> int | None:
        if "fitted_frames" not in result:
            return None
        kept = evenly_spread(
            self.shape[0], result["fitted_frames"].size // math.prod(self.shape[1:])
        )
        return int(kept[np.abs(kept - index).argmin()])

    def _measured(self, index: int) -> Array:
        problem = self.prepared.problem
        if not isinstance(problem, ImagingProblem):
            return np.square(problem.amplitudes[0].reshape(self.shape)[index])
        frame, plane = divmod(index, self.shape[0] // problem.instrument.frames)
        return np.asarray(problem.read(np.array([frame])).reshape(-1, *self.shape[1:])[plane])

    def _outliers(self, arrangement: Arrangement, result: dict[str, Array], index: int) -> Array:
        size = math.prod(self.shape[1:])
        flat = arrangement.stacked(result["outliers"])[0].flat
        return flat[index * size : (index + 1) * size].reshape(self.shape[1:])


class RecentFrames:
    """Preparing reads all of a job's data, so the last one is kept while a slider may move."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[str, JobFrames] = {}

    def of(self, stored_spec: str, store: Store) -> JobFrames:
        with self._lock:
            if not (frames := self._kept.get(stored_spec)):
                frames = _prepared(JobSpec.model_validate_json(stored_spec), store)
                self._kept.clear()
                self._kept = {stored_spec: frames}
                timer = threading.Timer(_KEPT_SECONDS, self._kept.clear)
                timer.daemon = True
                timer.start()
            return frames


def _prepared(spec: JobSpec, store: Store) -> JobFrames:
    request = RecoverRequest.model_validate(spec.request)
    if request.operator.type in ("matrix", "hadamard") or request.batch_axis is not None:
        raise ServiceError(404, "This job has no frames.", "Download its outliers instead.")
    contents = store.contents(spec.blobs)
    inputs = Inputs({name: load(array, contents) for name, array in spec.inputs.items()})
    return JobFrames(prepare(request, inputs, store.settings))
