"""A pupil from its point spread function: a focus series of a wave that passed an aperture."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from solvers.imaging import schedule
from solvers.imaging.constraints import Knowledge
from solvers.imaging.course import BOLD, STEADY, Course
from solvers.imaging.focus import advice, stack
from solvers.imaging.focus.aperture import Aperture
from solvers.imaging.focus.bead import Bead
from solvers.imaging.focus.planes import DISTANCE, DRIFT, Calibration, Planes, planes_of, transfer
from solvers.imaging.focus.stack import Stack
from solvers.imaging.frames import Frames
from solvers.imaging.instrument import Instrument, Picture, Task
from solvers.imaging.reconstruction import reconstruct
from solvers.imaging.sample import Sample
from solvers.imaging.verdict import picture
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Snapshot

_TILE = 4
_WIDTHS = (0, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15, 0.25)  # of the pupil's radius


@dataclass
class Pupil(Instrument):
    """Frame j is |ifft2(x * exp(i defocus[j] wavenumbers))|^2, with both centred.

    The engine's sample is the wave in focus, with the bead at [0, 0].
    """

    aperture: Aperture
    defocus: Array
    refines: Calibration = field(default_factory=lambda: Calibration(True, True))
    knowledge: Knowledge = field(default_factory=Knowledge)

    def __post_init__(self) -> None:
        self.signal_shape = self.aperture.shape
        self.measurement_shape = (len(self.defocus), *self.signal_shape)

    def memory_bytes(self) -> float:
        return (90 * self.frames + 900) * math.prod(self.signal_shape) + 2e8

    def reconstruct(self, task: Task) -> Picture:
        frames = Frames.of(task.read(np.arange(self.frames)))
        laid_out = Stack(frames, np.zeros(self.frames, bool), _TILE, task.options.seed)
        bead = Bead.of(laid_out, self.aperture, self.defocus)
        if bead.lost.any():
            laid_out = Stack(frames, bead.lost, _TILE, task.options.seed)
        course, width = self._course(task, laid_out, bead), 0.0

        def snapshot(course: Course) -> Snapshot:
            estimate = self._estimate(course, fft.fft2(course.fit.sample.image))
            return Snapshot(
                estimate.reshape(1, -1), None, stack.state_of(course), shape=estimate.shape
            )

        def choose(course: Course) -> Course:
            course = self._untangled(course)
            stack.set_free(course, self.refines)
            laid_out.readmit(course)
            return course

        def halves(course: Course) -> list[tuple[Array, Frames]]:
            nonlocal width
            width = self._best_width(course)
            return laid_out.halves(course)

        def view(image: Array, light: Array) -> tuple[Array, Array]:
            return fft.ifft2(self.aperture.smoothed(fft.fft2(image), width)), np.ones(image.shape)

        plan = laid_out.plan(snapshot, self._flat(bead), view, choose, self._untangled)
        outcome = reconstruct(course, task, replace(plan, halves=halves))
        course = outcome.course
        values = self.aperture.smoothed(np.nan_to_num(fft.fft2(course.fit.sample.image)), width)
        pupil, terms, origin = self.aperture.centred(values)
        places = planes_of(course).places + origin
        doubt = advice.doubt_of_pupil(outcome, self.aperture, places)
        found = picture(outcome, self._estimate(course, values), lambda: doubt or "", doubt)
        found.resolution, _ = None, found.arrays.pop("resolution_curve", None)
        scales, place = found.arrays["frame_scales"], self._common(course) + origin
        found.arrays |= {
            "pupil": fft.fftshift(pupil / (np.abs(pupil).max() + 1e-300)),
            "frame_scales": scales / np.median(scales[course.fitted]),
            "positions": places[:, DRIFT],
        }
        found.figures |= {
            "zernike": terms.tolist(),
            "strehl": self.aperture.strehl(pupil, terms),
            "found": {
                "centre": (place[DRIFT] % self.signal_shape).round(3).tolist(),
                "focus": -float(place[DISTANCE]),
                "defocus": places[:, DISTANCE].tolist(),
                "background": float(np.median(found.arrays["background"])),
            },
        }
        found.notes += advice.on_pupil(self.aperture, pupil, self.defocus, places, course.fitted)
        return found

    def _flat(self, bead: Bead) -> Array:
        inside = self._inside()
        return fft.ifft2(inside * (bead.power / inside.mean()) ** 0.5)

    def _inside(self) -> Array:
        support = self.knowledge.support
        return self.aperture.inside & (True if support is None else fft.ifftshift(support))

    def _course(self, task: Task, laid_out: Stack, bead: Bead) -> Course:
        places = np.column_stack(
            [np.tile(bead.centre, (self.frames, 1)), self.defocus - bead.focus]
        )
        planes = Planes.at(places, self.aperture.wavenumbers, self._inside())
        start, known = self._flat(bead), replace(self.knowledge, support=None)
        if task.start is not None:
            move = transfer(planes.wavenumbers, np.r_[self._middle() - bead.centre, bead.focus])
            given = fft.ifft2(fft.ifftshift(task.start) * planes.aperture * move)
            start = given * np.linalg.norm(start) / (np.linalg.norm(given) + 1e-300)

        def constraint(image: Array) -> None:
            known.impose(values := fft.fft2(image))
            image[...] = fft.ifft2(values)

        laid_out.detector.background += np.float32(bead.background)
        sample = Sample(start, constraint if known else None)
        course = laid_out.course(planes, sample, bead.fluxes, is_natural=False)
        course.freedoms = replace(course.freedoms, background=True)
        if task.resume:
            stack.restore(course, task.resume.state)
        return course

    def _untangled(self, course: Course) -> Course:
        """Strong aberrations trap a fit in vortices. Go on from its smooth part, if that helps."""
        for _ in range(5):
            values = np.nan_to_num(fft.fft2(course.fit.sample.image))
            if course.is_stopped or (smooth := self.aperture.unwound(values)) is None:
                break
            other = course.branch()
            other.fit.sample.image[...] = fft.ifft2(smooth * self._inside())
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
        """Of the blur on the pupil with which the withheld entries are predicted best."""
        fit, errors = course.fit.copy(), []
        assert course.withheld is not None
        values, asked = fft.fft2(fit.sample.image), course.withheld[course.fitted]
        for width in _WIDTHS:
            fit.sample.image[...] = fft.ifft2(self.aperture.smoothed(values, width))
            sizes = (
                fit.detector.residuals(asked, fit.predict(course.fitted)) * fit.detector.strictness
            )
            errors.append(np.nansum(np.minimum(np.square(sizes), 1) * fit.detector.usable.ravel()))
            if errors[-1] > 1.02 * min(errors):
                break
        return _WIDTHS[int(np.argmin(errors))]

    def _middle(self) -> Array:
        return np.array(self.signal_shape) // 2

    def _common(self, course: Course) -> Array:
        """What the frames' places share, beyond their stated defocus."""
        places, fitted = planes_of(course).places[course.fitted], course.fitted
        nearest = np.abs(places[:, DISTANCE]).argmin()
        return np.r_[places[nearest, DRIFT], np.mean(places[:, DISTANCE] - self.defocus[fitted])]

    def _estimate(self, course: Course, values: Array) -> Array:
        """With the tilt and defocus that the formula needs, unless it is to be real."""
        fit = course.fit
        if not (self.knowledge.is_real or self.knowledge.nonnegative):
            place = self._common(course) - np.r_[self._middle(), 0]
            values = values * transfer(self.aperture.wavenumbers, place)
        gain = (fit.frames.unit * float(np.median(fit.fluxes[course.fitted]))) ** 0.5
        estimate = fft.fftshift(values * self._inside()).astype(complex) * gain
        estimate *= phase(np.array(estimate.sum())).conj()
        self.knowledge.impose(estimate)
        return self.knowledge.typed(estimate)
