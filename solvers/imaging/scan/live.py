"""Quick rounds on a scan that is still being measured."""

from collections.abc import Callable

from solvers.imaging.course import BOLD, Course
from solvers.imaging.instrument import Picture, Task
from solvers.imaging.reconstruction import Outcome, follow
from solvers.imaging.verdict import picture
from solvers.runtime.monitor import Snapshot

_PROVISIONAL = "The scan is still open, so there is no verdict yet."


def provisional(course: Course, task: Task, snapshot: Callable[[Course], Snapshot]) -> Picture:
    follow(course, task, snapshot)
    course.go(1, "live", BOLD)
    present = snapshot(course)
    estimate = present.estimates.reshape(present.shape or -1)
    return picture(Outcome(course, course.score, None, False), estimate, str, _PROVISIONAL)
