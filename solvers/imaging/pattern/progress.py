"""The trace and checkpoints of a reconstruction, and its end when a limit is reached."""

from collections.abc import Callable, Iterable

import numpy as np

from solvers.imaging.pattern.grids import Shape
from solvers.runtime.arrays import Array, distance
from solvers.runtime.monitor import Monitor, Snapshot

_START, _LATEST = "start-", "latest"


class OutOfBudgetError(Exception):
    """The solve is stopped, or at its limit of time or iterations."""


class Progress:
    def __init__(self, monitor: Monitor, present: Callable[[Array], Array], shape: Shape) -> None:
        """`present` turns an image on any grid into an estimate. The starts have this `shape`."""
        self.monitor, self._present, self._shape = monitor, present, shape
        self.image = np.zeros(0, np.complex64)
        #: What each finished start found, by its number. A resumed solve does not run those again.
        self.starts: dict[int, Array] = {}

    def note(self, stage: str, image: Array, objective: float, iterations: int) -> None:
        is_comparable = image.shape == self.image.shape
        step = min(float(distance(image.ravel(), self.image.ravel())), 1) if is_comparable else 1
        self.image = image
        self.monitor.note(stage, objective, step, self._snapshot, iterations)
        self.check()

    def check(self) -> None:
        if self.monitor.exhausted and self.image.size:
            raise OutOfBudgetError

    def state(self, numbers: Iterable[int]) -> dict[str, Array]:
        """Those of these starts that are finished, and the latest image."""
        finished = {f"{_START}{n}": self.starts[n] for n in numbers if n in self.starts}
        return finished | {_LATEST: self.image}

    def restore(self, state: dict[str, Array]) -> None:
        for name, image in state.items():
            if name.startswith(_START) and image.shape == self._shape:
                self.starts[int(name.removeprefix(_START))] = image
            elif name == _LATEST and image.shape == self._shape:
                self.image = image

    def _snapshot(self) -> Snapshot:
        estimate = self._present(self.image)
        return Snapshot(
            estimate.reshape(1, -1), state=self.state(self.starts), shape=estimate.shape
        )
