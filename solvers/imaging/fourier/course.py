"""Passes over frames that differ a thousandfold in brightness."""

import numpy as np
from scipy.spatial import KDTree

from solvers.imaging import sweep
from solvers.imaging.census import LOST_RATIO
from solvers.imaging.constraints import Knowledge
from solvers.imaging.course import ROUND, Course, Freedoms, Pace
from solvers.imaging.fit import Fit
from solvers.imaging.fourier.examiner import level_of
from solvers.imaging.fourier.exposures import Exposures
from solvers.imaging.fourier.pupil import Pupil
from solvers.imaging.fourier.spectrum import Spectrum
from solvers.runtime.arrays import Array

#: The errors of the model are alike over about ten pixels, which so count as one.
_INDEPENDENT = 0.1
_CALMING = 0.15
_SHELL, _LONGER = 8, 2.5


class LedCourse(Course):
    """A frame weighs as much as its own residuals allow."""

    most_leeway = 1e4

    def __init__(
        self, fit: Fit, frames: Exposures, freedoms: Freedoms, unseen: Array, known: Knowledge
    ) -> None:
        self.radii, self.is_bright, self.knowledge = frames.radii, frames.is_bright, known
        #: Frames that were exposed for equally long share a number, from 0 for the shortest.
        self.groups = np.zeros(fit.frames.count, np.intp)
        fit.leeways = frames.leeways
        fit.fluxes[frames.bright] = frames.levels[frames.bright] / frames.brightness
        super().__init__(fit, frames.examiner, freedoms, frames.lost, unseen)

    @property
    def spectrum(self) -> Spectrum:
        assert isinstance(self.fit.sample, Spectrum)
        return self.fit.sample

    @property
    def pupil(self) -> Pupil:
        assert isinstance(self.fit.probe, Pupil)
        return self.fit.probe

    @property
    def exposures(self) -> Array:
        """The typical flux of each frame's group."""
        found = np.ones(len(self.groups), np.float32)
        for group in np.unique(self.groups[~self.lost]):
            members = self.groups == group
            found[members] = np.median(self.fit.fluxes[members & ~self.lost])
        return found

    def find_exposures(self) -> None:
        """Grow the spectrum from its middle. Each frame overlaps what is known by then, so the
        slope of its light against its prediction shows whether it was exposed for longer."""
        fit, fitted, times = self.fit, self.fitted, [1.0]
        done = np.flatnonzero(self.is_bright & ~self.lost)
        dark = np.flatnonzero(~self.is_bright)
        if not len(dark) or not len(bright := np.intersect1d(done, fitted)):
            return
        self._weigh_frames()
        fit.improve(self._ordered(bright), 1.0, moves_probe=False)
        for shell in np.array_split(self._ordered(dark), -(-len(dark) // _SHELL)):
            slopes, is_sure = self._slopes(shell)
            longer = slopes[is_sure & (slopes > _LONGER * times[-1])]
            if len(longer) >= 3:
                times.append(float(np.median(longer)))
            own = np.abs(np.log(np.maximum(slopes, 1e-9)[:, None] / times)).argmin(axis=1)
            places = fit.positions.places
            nearest = KDTree(places[done]).query(places[shell], min(3, len(done)))[1]
            around = np.median(self.groups[done[nearest]].reshape(len(shell), -1), axis=1)
            self.groups[shell] = np.where(is_sure, np.maximum(own, around), np.ceil(around))
            fit.fluxes[shell] = np.take(times, self.groups[shell])
            if len(times) > 1:
                self._weigh_frames()
            if len(new := np.intersect1d(shell, fitted)):
                fit.improve(np.tile(new, 2), 1.0, moves_probe=False)
            done = np.concatenate([done, shell[~self.lost[shell]]])
        self.halt()
        self.survey(learns=False)

    def stretch(self, matrix: Array) -> None:
        """A spectrum cannot be interpolated, and soon follows by itself."""
        self.fit.positions.stretch(matrix, self.fitted)

    def _slopes(self, chosen: Array) -> tuple[Array, Array]:
        """Of the measured light against the predicted, and whether they are alike enough."""
        slopes, alike = np.zeros((2, len(chosen)))
        pairs = zip(self.fit.frames[chosen], self.fit.predict(chosen), strict=True)
        for index, (measured, predicted) in enumerate(pairs):
            kept = self.fit.detector.usable.ravel() & (measured < 20 * level_of(measured))
            if np.count_nonzero(kept) > 1:
                (own, both), (_, other) = np.cov(predicted[kept], measured[kept]) + 1e-300
                slopes[index], alike[index] = both / own, both / (own**0.5 * other**0.5)
        return slopes, alike > 0.4

    def _pass(self, pace: Pace) -> None:
        self._weigh_frames(self.passes < ROUND or self.passes % ROUND == 0)
        self.spectrum.begin_pass()
        super()._pass(pace)
        if self.pupil.refines:
            self.pupil.smoothen()
        if self.passes % ROUND == 2:
            fit, fitted = self.fit, self.fitted
            corners = np.rint(fit.positions.places[fitted]).astype(int)
            says = (fit.trusts * fit.fluxes)[fitted]
            self.spectrum.learn_transfer(fit.probe.modes[0], corners, says)
        self.spectrum.shape_picture(_CALMING * self._noise, pace.rate, self.knowledge)
        if self.passes > ROUND and self.freedoms.detector:
            self._fit_glows()

    def _weigh_frames(self, and_frequencies: bool = True) -> None:
        fit, fitted = self.fit, self.fitted
        fit.trusts = _INDEPENDENT / fit.leeways**2
        if and_frequencies:
            says, light = np.log(fit.trusts * fit.fluxes)[fitted], fit.coverage(fitted)
            self.spectrum.weights = np.exp(fit.coverage(fitted, says) / (light + 1e-6))
            known = (light * self.spectrum.weights)[light > 0.5] / _INDEPENDENT
            self._noise = self.deviation * float(np.sum(1 / known)) ** 0.5

    def _ordered(self, chosen: Array) -> Array:
        """At first from the middle outwards, so that each frame overlaps what is known."""
        if self.passes < 1:
            return chosen[np.argsort(self.radii[chosen], kind="stable")]
        return super()._ordered(chosen)

    def _fit_fluxes(self, chosen: Array, information: float) -> None:
        """Each group's exposure is free. Within it, fluxes are drawn together."""
        fit, exposures = self.fit, self.exposures
        for group in np.unique(self.groups[chosen]):
            members = chosen[self.groups[chosen] == group]
            slope, curvature = fit.sums[members][:, [sweep.FLUX_SLOPE, sweep.FLUX_CURVATURE]].sum(0)
            change = np.clip(slope / (curvature + 1e-30), -0.3, 0.3) if group else 0
            fit.fluxes[members] /= exposures[members]
            super()._fit_fluxes(members, information)
            fit.fluxes[members] *= exposures[members] * np.exp(change) if group else 1

    def _fit_glows(self) -> None:
        """In a bright-field frame, stray light cannot be told from the sample's contrast."""
        fit, known = self.fit, self.fitted
        if self.passes % ROUND == 0 and len(self.tested):
            fit.predict(self.tested)
            known = np.concatenate([known, self.tested])
        dark = known[~self.is_bright[known]]
        slopes, curvatures = fit.sums[dark][:, [sweep.GLOW_SLOPE, sweep.GLOW_CURVATURE]].T
        fit.glows[dark] = np.maximum(fit.glows[dark] + slopes / (curvatures + 1e-30), 0)

    def _review_frames(self) -> None:
        """A frame is lost while its light is far from what the others predict."""
        fit, exposures = self.fit, self.exposures
        suspects = np.flatnonzero(self.lost | (np.abs(np.log(fit.fluxes / exposures)) > 0.7))
        lost = np.zeros_like(self.lost)
        for frame in suspects[:, None]:
            fit.fluxes[frame], flux = exposures[frame], fit.fluxes[frame]
            seen, due = (level_of(v[0]) for v in (fit.frames[frame], fit.predict(frame)))
            slack = fit.detector.noise.offset / 4
            lost[frame] = abs(np.log((max(seen, 0) + slack) / (due + slack))) > np.log(LOST_RATIO)
            fit.fluxes[frame] = np.where(self.lost[frame], exposures[frame], flux)
        if lost.mean() < 0.5:
            self.lost = lost
