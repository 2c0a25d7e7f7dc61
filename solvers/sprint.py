"""Stages that run compiled, many iterations to a call, where Python's steps would cost the most."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np

from solvers import kernels
from solvers.runtime.arrays import as_reals, number_type
from solvers.runtime.monitor import Monitor
from solvers.stage import Stage

if TYPE_CHECKING:
    from solvers.kernels.sprints import Course

#: Between sprints the trace is reported, and the time limit and a cancellation take effect.
_LONGEST_SPRINT = 32


class SprintingStage(Stage):
    """A stage that has a loop in `kernels.sprints`."""

    @abstractmethod
    def is_plain(self) -> bool:
        """Whether it uses nothing that its compiled loop leaves out."""

    @abstractmethod
    def sprint(self, course: "Course") -> tuple[int, bool]:
        """Call the compiled loop, which updates the stage's arrays in place."""

    def run(self, monitor: Monitor, most: int | None = None) -> Self:
        data, operator = self.data, self.data.operator
        maps = operator.real_maps() if len(data) == 1 and operator.mixing else None
        if maps is None or not self.is_plain():
            return super().run(monitor, most)
        finished = False
        while not (finished or monitor.exhausted) and (most is None or self.iteration < most):
            length = min(_LONGEST_SPRINT, monitor.iterations_left)
            length = length if most is None else min(length, most - self.iteration)
            estimates = np.empty(
                (length + 1, 1, operator.columns), number_type(operator.complex_signal)
            )
            estimates[0] = self.estimate
            course = kernels.sprints.Course(
                *maps,
                data.like(self.predicted),
                data.bins,
                data.layout.units,
                self.predicted,
                self.step,
                self.contraction,
                as_reals(estimates),
                np.empty((length, 1, 1)),
                np.empty(length),
            )
            count, finished = self.sprint(course)
            self.iteration, self.estimate = self.iteration + count, estimates[count]
            objectives = course.misfits[:count, 0, 0] * data.objective_unit
            for index, objective in enumerate(objectives.tolist()):
                step = course.steps[index]
                monitor.note(self.name, data, estimates[index + 1], objective, step, 1)
        return self
