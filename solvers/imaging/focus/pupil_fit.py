"""The fit of a pupil. The engine's sample is the wave in focus, with the bead at [0, 0]."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from solvers.imaging import schedule
from solvers.imaging.constraints import Knowledge
from solvers.imaging.course import BOLD, STEADY, Course
from solvers.imaging.focus import stack
from solvers.imaging.focus.bead import Bead
from solvers.imaging.focus.planes import DISTANCE, DRIFT, Calibration, Planes, planes_of, transfer
from solvers.imaging.focus.stack import Stack
from solvers.imaging.focus.window import Window
from solvers.imaging.frames import Frames
from solvers.imaging.instrument import Task
from solvers.imaging.reconstruction import Outcome, reconstruct
from solvers.imaging.sample import Sample
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Snapshot

_WIDTHS = (0, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15, 0.25)  # of the pupil's radius
_AS_GOOD = 1.01


@dataclass
class PupilFit:
    #: Both are of the window.
    stack: Stack
    bead: Bead
    window: Window
    defocus: Array
    knowledge: Knowledge
    #: Of the blur on the pupil, once it is chosen.
    width: float = 0.0

    def run(self, task: Task, refines: Calibration) -> Outcome:
        def snapshot(course: Course) -> Snapshot:
            estimate = self.estimate(course, self.pupil(course.fit.sample.image))
            state = stack.state_of(course)
            return Snapshot(estimate.reshape(1, -1), None, state, shape=estimate.shape)

        def choose(course: Course) -> Course:
            course = self._untangled(course)
            stack.set_free(course, refines)
            self.stack.readmit(course)
            return course

        def halves(course: Course) -> list[tuple[Array, Frames]]:
            self.width = self._best_width(course)
            return self.stack.halves(course)

        def view(image: Array, light: Array) -> tuple[Array, Array]:
            return fft.ifft2(self.pupil(image)), np.ones(image.shape)

        plan = self.stack.plan(snapshot, self._flat(), view, choose, self._untangled)
        return reconstruct(self._course(task), task, replace(plan, halves=halves))

    def pupil(self, wave: Array) -> Array:
        return self._smoothed(np.nan_to_num(fft.fft2(wave)), self.width)

    def common_place(self, course: Course) -> Array:
        """What the places share in the whole frames, beyond their stated defocus."""
        places, fitted = planes_of(course).places[course.fitted], course.fitted
        centre = places[np.abs(places[:, DISTANCE]).argmin(), DRIFT] + self.window.corner
        return np.r_[centre, np.mean(places[:, DISTANCE] - self.defocus[fitted])]

    def estimate(self, course: Course, pupil: Array) -> Array:
        """With the tilt and defocus that the formula needs, unless it is to be real."""
        fit, whole, known = course.fit, self.window.whole, self.knowledge
        values = self.window.own.resampled(pupil, whole)
        if not (known.is_real or known.nonnegative):
            values = values * self._from_the_middle(self.common_place(course))
        gain = (fit.frames.unit * float(np.median(fit.fluxes[course.fitted]))) ** 0.5
        estimate = fft.fftshift(values * whole.inside).astype(complex) * gain
        estimate *= phase(np.array(estimate.sum())).conj()
        known.impose(estimate)
        return known.typed(estimate)

    def _from_the_middle(self, place: Array) -> Array:
        whole = self.window.whole
        return transfer(whole.wavenumbers, place - np.r_[np.array(whole.shape) // 2, 0])

    def _open(self) -> Array:
        support = self.knowledge.support
        return self.window.own.inside & (True if support is None else fft.ifftshift(support))

    def _smoothed(self, values: Array, width: float) -> Array:
        return self.window.own.smoothed(values, width, self._open())

    def _flat(self) -> Array:
        is_open = self._open()
        return fft.ifft2(is_open * (self.bead.power / is_open.mean()) ** 0.5)

    def _course(self, task: Task) -> Course:
        bead, window, count = self.bead, self.window, len(self.defocus)
        places = np.column_stack([np.tile(bead.centre, (count, 1)), self.defocus - bead.focus])
        planes = Planes.at(places, window.own.wavenumbers, self._open())
        start, known = self._flat(), replace(self.knowledge, support=None)
        if task.start is not None:
            move = self._from_the_middle(np.r_[bead.centre + window.corner, -bead.focus]).conj()
            given = window.whole.resampled(fft.ifftshift(task.start) * move, window.own)
            given = fft.ifft2(given * planes.aperture)
            start = given * np.linalg.norm(start) / (np.linalg.norm(given) + 1e-300)

        def constraint(image: Array) -> None:
            known.impose(values := fft.fft2(image))
            image[...] = fft.ifft2(values)

        self.stack.detector.background = bead.background.astype(np.float32)
        sample = Sample(start, constraint if known else None)
        course = self.stack.course(planes, sample, np.ones(count), is_natural=False)
        course.freedoms = replace(course.freedoms, background=True)
        if task.resume:
            stack.restore(course, task.resume.state)
        return course

    def _untangled(self, course: Course) -> Course:
        """Strong aberrations trap a fit in vortices. Go on from its smooth part, if that helps."""
        for _ in range(5):
            values = np.nan_to_num(fft.fft2(course.fit.sample.image))
            if course.is_stopped or (smooth := self.window.own.unwound(values)) is None:
                break
            other = course.branch()
            other.fit.sample.image[...] = fft.ifft2(smooth * self._open())
            other.halt()
            other.survey(learns=False)
            schedule.converge(other, "unwinding", BOLD, 0.15, 2)
            schedule.converge(other, "unwinding", STEADY, 0.1, 2)
            course.is_stopped = other.is_stopped
            if not other.score.unexplained < 0.98 * course.score.unexplained:
                break
            course = other
        return course

    def _best_width(self, course: Course) -> float:
        """The widest blur with which the withheld entries are predicted as well as with any."""
        fit, detector, errors = course.fit.copy(), course.fit.detector, []
        values, asked = fft.fft2(fit.sample.image), self.stack.withheld[course.fitted]
        for width in _WIDTHS:
            fit.sample.image[...] = fft.ifft2(self._smoothed(values, width))
            sizes = detector.residuals(asked, fit.predict(course.fitted)) * detector.strictness
            errors.append(np.nansum(np.minimum(np.square(sizes), 1) * detector.usable.ravel()))
            if not errors[-1] <= 1.1 * min(errors):
                break
        return _WIDTHS[max(np.flatnonzero(np.array(errors) <= _AS_GOOD * min(errors)), default=0)]
