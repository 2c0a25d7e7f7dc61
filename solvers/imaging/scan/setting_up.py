"""Finding a scan's probe and geometry, by brief fits to its central frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from solvers.imaging import census
from solvers.imaging.course import BOLD, STEADY, Freedoms
from solvers.imaging.detector import Detector
from solvers.imaging.prediction import Examiner, Score
from solvers.imaging.scan.geometry import ORIENTATIONS, Beamline, Change, Geometry
from solvers.imaging.scan.probes import FarProbes, beam_centre, beam_offset, near_probe
from solvers.imaging.scan.shadows import shadow_map
from solvers.imaging.scan.stage import Measured, staged
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Monitor, Snapshot

_FRAMES, _MOST_FRAMES = 44, 160
#: Shares of the attainable that a brief fit explains.
_CLOSE, _GOOD, _FAIR, _POOR, _FAINT = 0.85, 0.7, 0.5, 0.25, 0.1
_SCALES = (0.5, 2, 0.25, 4, 0.7, 1.4)


@dataclass(frozen=True)
class Trial:
    geometry: Geometry
    modes: Array
    score: Score
    #: Whether the shadows' motion, which is evidence of its own, suggested the geometry.
    is_hinted: bool = False

    def beats(self, other: "Trial") -> bool:
        """Clearly, and not by chance."""
        mine, theirs = self.score, other.score
        gains = theirs.errors - mine.errors
        is_sure = gains.sum() > 2 * np.linalg.norm(gains - gains.mean())
        is_better = mine.attained > _POOR and 1 - mine.attained < 0.75 * (1 - theirs.attained)
        is_alone = self.is_hinted and mine.attained > max(_FAINT, 5 * theirs.attained)
        return bool(is_sure and (is_better or is_alone))


class SetUp:
    def __init__(
        self,
        measured: Measured,
        stated: Geometry,
        probe: Array | None,
        refines_probe: bool,
        beamline: Beamline | None,
        monitor: Monitor,
    ) -> None:
        self.probe, self.refines, self.beamline, self.monitor = (
            probe,
            refines_probe,
            beamline,
            monitor,
        )
        places, usable = stated.positions, np.flatnonzero(~measured.lost)
        usable = usable[np.sort(np.unique(places[usable], axis=0, return_index=True)[1])]
        photons = measured.detector.typical.sum() / measured.detector.noise.gain
        count = int(np.clip(1e6 / (photons + 1), _FRAMES, _MOST_FRAMES))
        self.central = census.central(places, usable, count)
        self.whole, self.part = measured, measured.subset(self.central)
        self.unseen = census.held_out(
            places[self.central], np.arange(len(self.central)), np.random.default_rng(0), 0.15
        )
        self.stated = self._centred(stated)

    def choose(self) -> tuple[Trial, Trial]:
        """The best trial in the stated geometry, and the best of all if that is clearly better."""
        hinted = list(self._by_shadows())
        trials = self._tried(self._with_given_probe(self.stated))
        trials += [replace(trial, is_hinted=True) for trial in self._tried(hinted)]
        best = max(trials, key=_explained, default=None)
        own = [trial for trial in trials if trial.geometry is self.stated]
        if not (best and hinted and best.score.attained > _FAIR):
            own += self._tried((self.stated, modes) for modes in self._first_probes(self.stated))
            trials += own + self._tried(self._in_other_orientations(own))
        elif not own:
            own = self._tried((self.stated, modes) for modes in self._first_probes(self.stated)[:3])
        held, best = max(own, key=_explained), max([*own, *trials], key=_explained)
        if self.probe is not None and not held.beats(own[0]):
            held = own[0]
        if best.score.attained < _GOOD and not hinted:
            others = [(self.stated.scaled(scale), held.modes) for scale in _SCALES]
            rescaled = max(self._tried(others), key=_explained, default=best)
            best = rescaled if rescaled.beats(best) else best
        # The far field of a defocused beam is also the near field of its focus, on other pixels.
        is_equivalent = best.geometry.is_far != held.geometry.is_far and held.score.attained > _GOOD
        is_slight = (
            held.score.attained > _CLOSE and best.score.explained < held.score.explained + 0.05
        )
        return held, best if best.beats(held) and not (is_equivalent or is_slight) else held

    def mistaken_power(self, trial: Trial, reached: float) -> float | None:
        """0.5 or 2, if the frames fit clearly better when raised to that. A whole solve has
        explained the share `reached` of them as they are."""
        for power in (0.5, 2):
            frames = self.whole.frames.subset(self.central, power)
            detector = Detector(frames, np.arange(frames.count))
            part = Measured(
                frames,
                detector,
                Examiner(detector, frames[np.arange(frames.count)]),
                self.part.lost,
            )
            spectra: Array = np.fft.fft2(trial.modes)
            if self.refines and trial.geometry.is_far:
                spectra = np.abs(spectra) ** power * np.sign(spectra)
            other = self._trial(trial.geometry, np.fft.ifft2(spectra), part)
            if (
                other.score.unexplained < 0.6 * trial.score.unexplained
                and other.score.explained > max(0.5, 0.9 * reached)
            ):
                return power
        return None

    def _centred(self, stated: Geometry) -> Geometry:
        """With the beam where the frames show it."""
        if not stated.is_far:
            return stated
        typical, sides = self.whole.detector.typical, np.array(self.whole.frames.shape)
        is_centred = getattr(stated.propagation, "centered", True)
        if self.probe is not None:
            centre = sides // 2 * is_centred + beam_offset(
                typical, stated.optics.intensity(self.probe)
            )
        elif (centre := beam_centre(typical)) is None:
            return stated
        from_corner = np.abs((centre / sides + 0.5) % 1 - 0.5)
        stated = replace(stated, centre=centre % sides)
        if (from_corner < 0.2 if is_centred else from_corner > 0.3).all():
            words = f"set centered to {str(not is_centred).lower()}"
            return stated.changed(Change("centered", words, {"centered": not is_centred}))
        return stated

    def _with_given_probe(self, geometry: Geometry) -> list[tuple[Geometry, Array]]:
        return [] if self.probe is None else [(geometry, self.probe)]

    def _first_probes(self, geometry: Geometry) -> list[Array]:
        typical = self.whole.detector.typical
        if not self.refines:
            return []
        if not geometry.is_far:
            return [near_probe(typical, geometry.optics)]
        far = self._far_probes()
        defocused = [far.defocused(radius) for radius in (0.17, -0.17, 0, 0.08, -0.08)]
        return defocused + [far.pinhole(radius) for radius in (0.16, 0.27)]

    def _far_probes(self) -> FarProbes:
        stated, sides = self.stated, np.array(self.whole.frames.shape)
        centre = (
            sides // 2 * getattr(stated.propagation, "centered", True)
            if stated.centre is None
            else stated.centre
        )
        return FarProbes(self.whole.detector.typical, stated.propagation.shape, centre)

    def _by_shadows(self) -> Iterator[tuple[Geometry, Array]]:
        stated, part = self.stated, self.part
        stack = part.frames[np.arange(part.frames.count)]
        if (motion := shadow_map(stack, stated.positions[self.central], part.detector)) is None:
            return
        pixel = np.array(stated.pixel_size or (1, 1))
        turn, stretch = linalg.polar(-motion / pixel, side="left")
        if stated.is_far:
            yield from self._far_by_shadows(motion, turn)
        factor = float(np.trace(stretch) / 2 * pixel[0])
        turned = stated.turned(turn)
        if self.beamline and stated.propagation.shape == part.frames.shape:
            is_as_stated = not stated.is_far and abs(factor - 1) < 0.015
            near = turned if is_as_stated else turned.magnified(factor, self.beamline)
        else:
            near = (
                None
                if stated.is_far
                else turned.scaled(factor)
                if abs(factor - 1) > 0.05
                else turned
            )
        if near:
            yield from self._with_given_probe(near) or [(near, self._first_probes(near)[0])]

    def _far_by_shadows(self, motion: Array, turn: Array) -> Iterator[tuple[Geometry, Array]]:
        """Half a turn of the scan looks the same as the other side of the focus."""
        stated, sides = self.stated, np.array(self.whole.frames.shape)
        ways = sorted((turn, -turn), key=lambda way: (-round(np.trace(way)), -way.sum()))
        for way in ways:
            geometry = stated.turned(way)
            is_half_turn = np.trace(way) < -1.9
            if geometry is not stated and not (self.refines and is_half_turn):
                yield from self._with_given_probe(geometry)
        if self.refines:
            geometry = stated.turned(ways[0])
            offsets = [g.positions - g.positions.mean(axis=0) for g in (geometry, stated)]
            back = np.linalg.lstsq(*offsets)[0].T
            curvature = -np.linalg.pinv(motion @ back / sides[:, None])
            yield geometry, self._far_probes().curved((curvature + curvature.T) / 2)

    def _in_other_orientations(self, own: list[Trial]) -> Iterator[tuple[Geometry, Array]]:
        """A probe that is refined makes up for half a turn in the far field."""
        is_blind = self.probe is None and self.stated.is_far
        probes = [own[0].modes]
        if is_blind:
            best = max(own, key=_explained).modes
            twin = np.roll(best[:, ::-1, ::-1].conj(), 1 - np.array(best.shape[1:]) % 2, (1, 2))
            probes = (
                [best] if np.allclose(best, twin, atol=0.01 * np.abs(best).max()) else [best, twin]
            )
        seen = [ORIENTATIONS[0]]
        for turn in ORIENTATIONS[1:]:
            twins = seen if is_blind else seen[: self.refines and self.stated.is_far]
            if not any((turn == -other).all() for other in twins):
                seen.append(turn)
                yield from ((self.stated.turned(turn), modes) for modes in probes)

    def _tried(self, guesses: Iterable[tuple[Geometry, Array]]) -> list[Trial]:
        return [self._trial(geometry, modes, self.part) for geometry, modes in guesses]

    def _trial(self, geometry: Geometry, modes: Array, part: Measured) -> Trial:
        places = geometry.positions[self.central]
        course = staged(
            part,
            replace(geometry, positions=places - places.min(axis=0)),
            modes,
            self.refines,
            Freedoms(is_natural=True),
            self.unseen,
            np.random.default_rng(0),
        ).course
        aside = self.monitor.aside(100)

        def after_pass(*_: object) -> bool:
            aside.note("set-up", 0, 0, lambda: Snapshot(modes))
            return not aside.exhausted

        course.after_pass, course.survey_size, course.is_stopped = after_pass, 12, aside.exhausted
        course.go(3, "set-up", BOLD)
        course.go(1, "set-up", STEADY)
        return Trial(geometry, modes, course.score)


def _explained(trial: Trial) -> float:
    return trial.score.explained if np.isfinite(trial.score.explained) else -np.inf
