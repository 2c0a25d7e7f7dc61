"""Passes over the frames, with everything that is learned between them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from solvers.imaging import broad, sweep
from solvers.imaging.census import LOST_RATIO
from solvers.imaging.fit import Fit
from solvers.imaging.frames import Frames
from solvers.imaging.prediction import Examiner, Score
from solvers.imaging.vortices import unwinding
from solvers.runtime.arrays import Array

#: Passes from one survey of the residuals to the next.
ROUND = 3
_SURVEYED = 48
_LEAST_TRANSFER, _LONGEST_LEAP = 1e-4, 0.2


class Pace(NamedTuple):
    rate: float
    momentum: float
    #: How far each frame's say in a pixel follows its light there, as the noise would have it.
    evenness: float = 0


#: Long steps go far, and leave the noise of the latest batches in the image. Short ones average it.
BOLD, STEADY = Pace(1.0, 0.7), Pace(0.35, 0.7)
SETTLING, FINE = Pace(0.35, 0.7, 0.5), Pace(0.15, 0.0, 2.0)


@dataclass(frozen=True)
class Freedoms:
    """What a fit may change beside the sample and the probe."""

    positions: bool = False
    fluxes: bool = False
    background: bool = False
    #: Whether it may find defects and lost frames, and learn the noise.
    detector: bool = False
    #: The sample is an image with edges and smooth parts between them, and no phase vortices.
    is_natural: bool = False
    #: Refines what only the model knows of, after each pass.
    calibrate: "Callable[[Course], None] | None" = None


class Course:
    """A fit on its way, with the frames that it uses and those that it is tested on."""

    most_leeway = 8.0
    #: Up to this pass, a bold fit keeps having its vortices taken out.
    unwinds_until = 0

    def __init__(
        self,
        fit: Fit,
        examiner: Examiner,
        freedoms: Freedoms,
        lost: Array,
        unseen: Array,
        withheld: Frames | None = None,
    ) -> None:
        """With too few frames to spare any, the test is on entries that are `withheld` of each."""
        self.fit, self.examiner, self.freedoms = fit, examiner, freedoms
        self.lost, self.unseen, self.withheld = lost, unseen, withheld
        #: Frames that a trial on a part of the scan leaves aside.
        self.idle = np.zeros_like(lost)
        self.passes, self.step, self.objective = 0, 1.0, 0.0
        #: Called after each pass, with the name of its stage. It says whether to go on.
        self.after_pass: Callable[[Course, str], bool] = lambda course, stage: True
        self.is_stopped = False
        self.survey_size = int(np.clip(fit.frames.count // 6, 24, _SURVEYED))
        #: Passes that it may still take. The last few are fine ones, whatever was asked.
        self.allowance = np.inf
        self.score: Score
        self._transfer: Array | None = None
        self.survey()

    def branch(self) -> Self:
        other = copy.copy(self)
        other.fit = self.fit.copy()
        return other

    @property
    def fitted(self) -> Array:
        is_fitted = ~(self.lost | self.idle)
        is_fitted[self.unseen] = False
        return np.flatnonzero(is_fitted)

    @property
    def tested(self) -> Array:
        kept = self.unseen[~self.lost[self.unseen]]
        return kept if len(kept) else self.unseen

    @property
    def deviation(self) -> float:
        """Of the residuals where the light is: the noise, and the errors of the model."""
        detector = self.fit.detector
        return float(np.average(detector.scale**2, weights=detector.typical + 1e-30)) ** 0.5

    @property
    def pixel_noise(self) -> float:
        """What the detector's noise leaves in a well-lit pixel of the sample."""
        deviation = min(self.deviation, 1.5 * self.fit.detector.noise.deviation)
        return deviation / (self.typical_light**0.5 + 1e-30)

    def flux_misfit(self) -> float:
        """By how much the frames' brightness typically misses the fit's."""
        slopes, curvatures = self.fit.sums[self.fitted][
            :, [sweep.FLUX_SLOPE, sweep.FLUX_CURVATURE]
        ].T
        misses = slopes / (curvatures + 1e-30)
        return 1.48 * float(np.median(np.abs(misses - np.median(misses))))

    def go(self, rounds: int, stage: str, pace: Pace) -> None:
        if not pace.momentum:
            self.halt()
        for _ in range(rounds):
            for _ in range(ROUND):
                if not self.is_stopped:
                    self._pass(pace if self.allowance > ROUND or self.passes < 2 * ROUND else FINE)
                    self.is_stopped = not self.after_pass(self, stage)
            if self.fit.positions.regime == "pursued" and pace.momentum and not self.is_stopped:
                self.stretch(self.fit.positions.leap(self.fitted))
            self.survey()
            if self.is_stopped:
                return

    def halt(self) -> None:
        """Drop the momentum."""
        for part in (self.fit.sample, self.fit.probe, self.fit.positions):
            part.forget()

    def survey(self, learns: bool = True) -> None:
        """Learn what to expect of each pixel from a sample of the frames, and take the test."""
        fit, detector, tested = self.fit, self.fit.detector, self.tested
        others = fit.random.permutation(self.fitted)[: max(self.survey_size - len(tested), 0)]
        chosen = np.concatenate([tested, others])
        measured, predicted = fit.frames[chosen], fit.predict(chosen)
        asked = measured if self.withheld is None else self.withheld[chosen]
        learns &= self.passes >= 2 * ROUND
        if learns and self.freedoms.detector:
            detector.learn_noise(asked, predicted)
            detector.learn_defects(measured, predicted)
            self._review_frames()
        if learns and self.freedoms.background:
            detector.learn_background(measured, predicted, 1.0)
        detector.learn_scale(measured, predicted, fit.leeways[chosen])
        count = len(tested) or len(chosen)
        self.score = self.examiner.score(asked[:count], predicted[:count], detector)
        self.light = fit.coverage(self.fitted)
        self.typical_light = float(np.average(self.light, weights=self.light + 1e-30))
        self.lit = self.light > 0.25 * self.typical_light

    def unwind(self) -> bool:
        """Take out phase vortices, and say whether there were any."""
        sample = self.fit.sample
        phase = unwinding(sample.image, self.light > 0.1 * self.typical_light)
        if phase is not None:
            sample.image *= np.exp(1j * phase)
            sample.forget()
        return phase is not None

    def stretch(self, matrix: Array) -> None:
        """Distort the scan, and the sample with it."""
        fit, fitted, light = self.fit, self.fitted, self.fit.probe.light
        if np.abs(matrix).max() * max(fit.sample.image.shape) > 0.02:
            middle = [np.average(axis, weights=light) for axis in np.indices(light.shape)]
            # A larger sample further from the focus gives nearly the same far field.
            if fit.probe.refines and self.freedoms.is_natural and not len(fit.optics.transfers):
                fit.sample.refocus(fit.probe.widen(matrix))
            fit.sample.stretch(matrix, fit.positions.places[fitted].mean(axis=0) + middle)
        fit.positions.stretch(matrix, fitted)

    def _pass(self, pace: Pace) -> None:
        fit, fitted, freedoms = self.fit, self.fitted, self.freedoms
        locates = freedoms.positions and self._is_time_to_locate()
        rate, before = pace.rate, fit.sample.image[self.lit]
        fit.improve(
            self._ordered(fitted),
            rate,
            moves_probe=self.passes > 0,
            locates=locates,
            evenness=pace.evenness * freedoms.is_natural,
            mean_light=self.typical_light / max(len(fitted), 1),
        )
        known = fitted
        if (locates or (freedoms.fluxes and self.passes % ROUND == ROUND - 1)) and len(self.tested):
            fit.predict(self.tested, locates)
            known = np.concatenate([fitted, self.tested])
        sums, information = fit.sums[known], 1 / (2 * self.deviation**2)
        if locates:
            slopes, curvatures = sums[:, sweep.SLOPE : sweep.CURVATURE], sums[:, sweep.CURVATURE :]
            fit.positions.descend(
                known,
                np.arange(len(known)) < len(fitted),
                information * slopes,
                information * curvatures,
                0.85 * pace.momentum,
            )
        if freedoms.fluxes and self.passes >= 2:
            self._fit_fluxes(known, information)
        deviations = sums[:, sweep.DEVIATION] / np.maximum(sums[:, sweep.COUNT], 1)
        deviations /= np.median(deviations) + 1e-30
        fit.leeways[known] = np.clip(deviations, 1, self.most_leeway)
        if freedoms.is_natural:
            self._shape(pace)
        if freedoms.calibrate:
            freedoms.calibrate(self)
        after = fit.sample.image[self.lit]
        self.step = float(np.linalg.norm(after - before) / (np.linalg.norm(after) + 1e-30))
        self.objective = sums[:, sweep.MISFIT].sum() / max(sums[:, sweep.COUNT].sum(), 1)
        momentum = 0 if self.passes < 2 else pace.momentum
        fit.sample.coast(momentum)
        fit.probe.coast(momentum)
        self.passes += 1

    def _ordered(self, chosen: Array) -> Array:
        return self.fit.random.permutation(chosen)

    def _is_time_to_locate(self) -> bool:
        """It doubles the cost of a pass, so positions at rest are looked at once a round."""
        if self.passes < ROUND:
            return False
        positions = self.fit.positions
        return positions.movement > 0.05 or positions.is_stretching or self.passes % ROUND == 0

    def _fit_fluxes(self, chosen: Array, information: float) -> None:
        """A Newton step, drawn towards equal fluxes as far as noise explains their spread."""
        fit = self.fit
        slopes, curvatures = fit.sums[chosen][:, [sweep.FLUX_SLOPE, sweep.FLUX_CURVATURE]].T
        curvatures = curvatures + 0.01 * np.median(curvatures) + 1e-30
        wanted = np.log(fit.fluxes[chosen]) + np.clip(slopes / curvatures, -0.3, 0.3)
        wanted -= np.median(wanted)
        doubts = 1 / (information * curvatures)
        size = max(2.2 * np.median(wanted**2) - np.median(doubts), 0)
        priors = np.maximum(size, wanted**2 - 9 * doubts)
        # The sample's smooth absorption and the fluxes can trade places. Favour the sample.
        fit.fluxes[chosen] = np.exp(0.97 * wanted * priors / (priors + doubts))

    def _shape(self, pace: Pace) -> None:
        """What only a natural sample gets: a leap of its broad phase, and total variation."""
        fit, sample, typical, light = (
            self.fit,
            self.fit.sample,
            self.typical_light,
            self.fit.probe.light,
        )
        usual = np.average(light, weights=light + 1e-30)
        visits, share = typical / usual, usual / (light.max() + 1e-30)
        rate = pace.rate * (1 + pace.evenness) * share / (share + pace.evenness)
        batches = len(self.fitted) / fit.batch_size(len(self.fitted))
        steps = rate * batches * -np.expm1(-1.5 * visits / batches)  # that reached a typical pixel
        values = sample.image[self.lit]
        # A constraint keeps pulling against the leap, which then diverges.
        if self.passes >= 2 and not sample.constraint:
            if self._transfer is None or self.passes % (4 * ROUND) == 0:
                self._transfer = broad.transfer(fit, self.fitted)
            power = typical * np.vdot(values, values).real / max(len(values), 1) + 1e-30
            floor = _LEAST_TRANSFER + 0.5 * self.deviation**2 / power
            turn = broad.leap(
                sample.torque * np.float32(min(rate, 0.4) / power), self._transfer, steps, floor
            )
            turn *= min(1, _LONGEST_LEAP / (turn[self.lit].std() + 1e-30))
            sample.image *= np.cos(turn) + 1j * np.sin(turn)
        sample.torque[:] = 0
        # More where the noise rivals the sample's contrast, and where there is little light.
        noise = self.pixel_noise
        weight = steps * noise * (0.08 + 2 * min(noise / (values.std() + 1e-30), 0.2))
        sample.calm(weight * np.sqrt(typical / (self.light + 0.05 * typical)), self.lit)

    def _review_frames(self) -> None:
        """A frame is lost while its light is far off, or it fits no better than the mean frame."""
        fit = self.fit
        odd = self.lost | (fit.leeways > 2.5) | (np.abs(np.log(fit.fluxes)) > 1)
        lost = self.lost & self.idle
        suspects = np.flatnonzero(odd & ~self.idle)
        for chosen in (
            np.array_split(suspects, len(suspects) // _SURVEYED + 1) if len(suspects) else []
        ):
            measured, predicted = fit.frames[chosen], fit.predict(chosen)
            weights = np.sqrt(predicted) * (fit.detector.usable.ravel() & np.isfinite(measured))
            seen = np.minimum(measured, 2 * LOST_RATIO * predicted + 8 * fit.detector.noise.offset)
            ratios = np.vecdot(np.nan_to_num(seen), weights) / np.vecdot(predicted, weights)
            is_lit = (
                np.abs(np.log(ratios * fit.fluxes[chosen]))
                < np.log(LOST_RATIO) - 0.3 * self.lost[chosen]
            )
            score = self.examiner.score(measured, predicted, fit.detector)
            is_misfit = score.errors > np.maximum(
                0.9 * score.variations, 9 * np.median(self.score.errors)
            )
            lost[chosen] = ~is_lit | is_misfit
        if lost.mean() < 0.5:
            self.lost = lost
