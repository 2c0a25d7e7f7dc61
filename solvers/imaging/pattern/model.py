"""The instrument: screen the pattern, search on a coarse grid, refine, and judge."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from solvers.imaging.frames import kept_fits
from solvers.imaging.instrument import Instrument, Picture, Share, Task
from solvers.imaging.pattern import presentation
from solvers.imaging.pattern.alignment import image_error
from solvers.imaging.pattern.constraints import Constraints, Values
from solvers.imaging.pattern.finish import Finish
from solvers.imaging.pattern.grids import Shape, resampled, shrunk
from solvers.imaging.pattern.progress import OutOfBudgetError, Progress
from solvers.imaging.pattern.readings import Readings
from solvers.imaging.pattern.refinement import Refinement
from solvers.imaging.pattern.search import FIRST_GROUPS, Search, group
from solvers.imaging.pattern.start import Setting
from solvers.imaging.pattern.unseen import Unseen
from solvers.imaging.pattern.verdict import cut_short, judged
from solvers.imaging.resolution import ring_correlation
from solvers.runtime.arrays import Array, number_type
from solvers.runtime.report import RESIDUAL_EDGES, Report

_ENTRIES_WORTH_SHARING = 1 << 16
_SEARCHED_ENTRIES, _ENTRIES_WORTH_CROPPING = 1 << 17, 1 << 18
_LIGHT_LEFT_OUT = 0.05
# A symmetric pattern is most likely that of a non-negative object, which is far easier to find.
_IF_SYMMETRIC = (
    (Values.NONNEGATIVE,) * 3 + (Values.COMPLEX, Values.NONNEGATIVE) * 2 + (Values.COMPLEX,)
)


@dataclass(frozen=True)
class _Work:
    task: Task
    whole: Readings
    #: As far out as the estimate is to reach.
    readings: Readings
    search: Search


@dataclass
class SinglePattern(Instrument):
    """intensities = |fftn(x, norm="ortho")|^2, for an x that is zero in most of its field.

    Parameters
    ----------
    shape : tuple
        Of the pattern and of the estimate: two or three sides.
    centered : bool
        Where the zero frequency is said to be: at the centre, or first. The data may differ.
    support : boolean array, optional
        The object is zero outside it. Without it, the support is found.
    frames_last : bool
        The detector's frames lie along the last axis of three, not the first.
    """

    shape: Shape
    centered: bool = True
    support: Array | None = None
    values: Values = Values.COMPLEX
    frames_last: bool = False

    sweeps_per_iteration = 10

    def __post_init__(self) -> None:
        self.signal_shape = self.shape
        self.measurement_shape = self._as_frames(np.broadcast_to(0, self.shape)).shape
        self.share_count = FIRST_GROUPS * (math.prod(self.shape) > _ENTRIES_WORTH_SHARING)
        self._work: _Work | None = None

    def memory_bytes(self) -> float:
        return 400.0 * math.prod(self.shape) + 100e6

    def errors(self, estimates: Array, references: Array) -> Array:
        return np.array([image_error(*(v.reshape(self.shape) for v in (estimates, references)))])

    def work_on(self, share: int, task: Task) -> Share:
        """One group of the starts that every search needs."""
        search = self._work_for(task).search
        with suppress(OutOfBudgetError):
            search.run_group(share)
        return search.progress.state(group(share))

    def reconstruct(self, task: Task) -> Picture:
        work, self._work = self._work_for(task), None
        whole, search = work.whole, work.search
        for share in task.shares:
            search.progress.restore(share)
        try:
            consensus = search.run()
            refinement = Refinement(search, work.readings, self.support)
            refined = refinement.run(consensus, self.values == Values.COMPLEX)
        except OutOfBudgetError:
            image = search.best_so_far()
            fit = Finish(whole.cropped(image.shape), image, self._around(image, whole))
            return self._picture(fit, whole, cut_short(fit), task.start)
        picture = self._picture(refined.fit, whole, judged(consensus, refined), task.start)
        picture.explained = max(refined.explained, -1.0)
        picture.figures["found"] |= {"starts": consensus.starts, "agreeing": len(consensus.images)}
        if len(consensus.images) > 1:
            agreement = ring_correlation(
                *(_phases_alone(half, self.shape) for half in refined.halves)
            )
            picture.resolution = max(
                agreement.resolution, *np.divide(self.shape, work.readings.shape).tolist()
            )
            picture.arrays["resolution_curve"] = agreement.curve
        return picture

    def _work_for(self, task: Task) -> _Work:
        """Shares that run in one process screen the pattern only once."""
        if self._work and self._work.task is task:
            return self._work
        frames, seed = task.read(np.arange(self.frames)), task.options.seed
        intensities = np.moveaxis(frames, 0, -self.frames_last).reshape(self.shape)
        is_real = self.values != Values.COMPLEX
        whole = Readings(intensities, self._centre, is_real, self.frames_last)
        lit = whole.lit_shape(_LIGHT_LEFT_OUT)
        readings = whole.cropped(lit) if whole.photons.size > _ENTRIES_WORTH_CROPPING else whole
        unseen = Unseen(whole.cropped(shrunk(lit, _SEARCHED_ENTRIES)), seed)

        def preview(image: Array) -> Array:
            constraints = self._around(image, whole)
            return self._estimate(constraints.impose(image), constraints, whole, task.start)[0]

        progress = Progress(task.monitor, preview, unseen.rest.shape)
        progress.restore(task.resume.state if task.resume else {})
        kinds = _IF_SYMMETRIC if not is_real and whole.centre.is_symmetric else (self.values,)
        guess = None if task.start is None else (task.start / whole.unit**0.5).astype(np.complex64)
        search = Search(Setting(unseen.rest, self.support), unseen, kinds, seed, progress, guess)
        self._work = _Work(task, whole, readings, search)
        return self._work

    @property
    def _centre(self) -> Shape:
        return tuple(side // 2 * self.centered for side in self.shape)

    def _as_frames(self, values: Array) -> Array:
        return np.moveaxis(values, -self.frames_last, 0) if values.ndim == 3 else values[None]

    def _around(self, image: Array, whole: Readings) -> Constraints:
        return Constraints(image != 0, self.values, whole.centre.position - whole.centre.pixel)

    def _estimate(
        self, image: Array, constraints: Constraints, whole: Readings, guess: Array | None
    ) -> tuple[Array, Array]:
        """The estimate, and the pattern's centre."""
        is_smooth = image.shape != self.shape
        is_real = constraints.values != Values.COMPLEX
        if is_real:
            image, centre = image * constraints.tilt.conj(), whole.centre.pixel + constraints.offset
        image = presentation.enlarged(image, self.shape, self.support)
        if not is_real:
            image, offset = presentation.levelled(
                image, np.subtract(self._centre, whole.centre.pixel)
            )
            centre = whole.centre.pixel + offset
        if self.support is None:
            image = presentation.posed(image, guess, is_smooth)
        if constraints.values == Values.NONNEGATIVE:
            image = np.maximum(image.real, 0)
        else:
            image = presentation.turned(image.real if is_real else image, guess)
        image = image if self.values == Values.COMPLEX else image.real
        estimate = image.astype(number_type(self.values == Values.COMPLEX)) * whole.unit**0.5
        return estimate + 0.0, centre % self.shape  # a negative zero would show as a phase of pi

    def _picture(
        self, fit: Finish, whole: Readings, report: Report, guess: Array | None
    ) -> Picture:
        estimate, centre = self._estimate(fit.image, fit.constraints, whole, guess)
        outliers, measured, blind = (
            self._as_frames(whole.as_sent(marks))
            for marks in (
                whole.outliers_with(fit.outliers),
                whole.measured,
                whole.measured & ~whole.usable,
            )
        )
        lost = np.flatnonzero(blind.sum(axis=(1, 2)) > 0.9 * measured.sum(axis=(1, 2)))
        report = replace(
            report,
            outlier_fraction=float(outliers.sum() / measured.sum()),
            bad_frames=lost.tolist(),
        )
        sizes = np.abs(fit.residuals[fit.readings.measured]) / fit.typical_amplitude
        logs = np.log10(sizes + 1e-20).clip(RESIDUAL_EDGES[0], RESIDUAL_EDGES[-1])
        return Picture(
            estimate,
            report,
            outliers,
            np.histogram(logs, RESIDUAL_EDGES)[0],
            left_out=int(np.count_nonzero(~whole.measured | whole.clipped)),
            arrays={"support": estimate != 0, "fitted_frames": self._fitted_frames(fit, whole)},
            figures={"found": {"centre": centre.astype(float).round(2).tolist()}},
            notes=self._notes(fit.constraints.values),
        )

    def _fitted_frames(self, fit: Finish, whole: Readings) -> Array:
        photons = np.abs(fft.fftn(resampled(fit.image, self.shape), norm="ortho")) ** 2
        frames = self._as_frames(whole.as_sent(photons))
        return frames[kept_fits(len(frames), frames[0].size)].astype(float) * whole.unit

    def _notes(self, values: Values) -> list[str]:
        notes = ["A single pattern cannot tell an object from its twin image, or where it lies."]
        if values != self.values:
            notes.append("The pattern is symmetric, and a non-negative object explains it best.")
        return notes


def _phases_alone(image: Array, shape: Shape) -> Array:
    """Else a few bright streaks, or the edge of the support, would speak for a whole shell."""
    flattened = fft.ifftn(np.sign(fft.fftn(image)))
    return resampled(flattened, shape)
