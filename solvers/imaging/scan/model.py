"""A scan, from its frames to its picture."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from solvers.imaging import census, saving
from solvers.imaging.constraints import Knowledge
from solvers.imaging.course import Course, Freedoms
from solvers.imaging.frames import Frames
from solvers.imaging.instrument import Instrument, Linear, Picture, Task
from solvers.imaging.optics import Optics
from solvers.imaging.reconstruction import Plan, reconstruct
from solvers.imaging.scan import advice
from solvers.imaging.scan.geometry import Beamline, Geometry
from solvers.imaging.scan.setting_up import SetUp
from solvers.imaging.scan.stage import Measured, Stage, lit_view, needed_shape, staged
from solvers.imaging.verdict import is_trustworthy, lacks_dose, picture
from solvers.operators.propagation import FarField
from solvers.operators.ptychography import PROBE_AMBIGUITY, PtychographyOperator
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Snapshot

_PASSES_IN_DOUBT = 12


@dataclass
class Scan(Instrument):
    """Frame j is the sum over modes of |propagate(mode * the sample at positions[j])|^2."""

    #: The scan as requested, with one mode and whole-pixel positions.
    linear: PtychographyOperator
    positions: Array
    #: (modes, h, w), or None if it is to be found.
    probe: Array | None
    refines_probe: bool
    #: None leaves the number to the data.
    modes: int | None = None
    refines_positions: bool = True
    #: The aspects of the geometry that the request leaves open.
    find: frozenset[str] = frozenset()
    pixel_size: list[float] | None = None
    beamline: Beamline | None = None
    knowledge: Knowledge = field(default_factory=Knowledge)

    def __post_init__(self) -> None:
        self.operator = self.linear
        self.illumination = (
            "find" if self.probe is None else "refine" if self.refines_probe else "known"
        )
        self.signal_shape = self.linear.signal_shape
        self.measurement_shape = self.linear.measurement_shape

    def memory_bytes(self) -> float:
        canvas = math.prod(1.1 * side + 18 for side in self.signal_shape)
        frame = math.prod(self.measurement_shape[1:])
        return 2.5 * self.linear.rows + 250 * canvas + 4000 * frame + 2e8

    def reconstruct(self, task: Task) -> Picture:
        frames = Frames(task.read, len(self.positions), self.measurement_shape[1:])
        measured = Measured.of(frames, self.positions)
        stated = Geometry(self.positions, self.linear.propagation, self.pixel_size)
        set_up = SetUp(
            measured, stated, self.probe, self.refines_probe, self.beamline, task.monitor
        )
        trial, best = set_up.choose()
        doubt = None
        if all(change.aspect in self.find for change in best.geometry.changes):
            trial = best
        else:
            scores = best.score.explained, trial.score.explained
            doubt = (
                advice.disagreement(list(best.geometry.changes), *scores)
                if best is not trial
                else advice.contradiction(list(best.geometry.changes))
            )
            task.monitor.iterations_left = min(task.monitor.iterations_left, _PASSES_IN_DOUBT)
        geometry = trial.geometry
        stage = self._staged(task, measured, geometry, trial.modes)

        def snapshot(course: Course) -> Snapshot:
            image, modes, coverage = self._fitted(stage, course, geometry)
            state = saving.state_of(course)
            return Snapshot(
                image.reshape(1, -1), modes[0], state, shape=image.shape, coverage=coverage
            )

        plan = Plan(
            snapshot,
            lambda frames: np.ones_like(stage.course.fit.sample.image),
            lit_view,
            finds_modes=self.refines_probe and self.modes is None,
            may_emerge_slowly=self.refines_probe,
        )
        outcome = reconstruct(stage.course, task, plan)
        is_trusted = is_trustworthy(outcome)
        doubt = doubt or (advice.distortion(outcome) if is_trusted else None)
        is_doubtful = (not is_trusted or outcome.score.excess > 3) and not lacks_dose(outcome)
        if not doubt and is_doubtful and outcome.converged and outcome.score.explained < 0.97:
            power = set_up.mistaken_power(trial, outcome.score.explained)
            doubt = advice.mix_up(power) if power else None
        image, modes, coverage = self._fitted(stage, outcome.course, geometry)
        loose = advice.loose_fit(outcome)
        found = picture(outcome, image, lambda: advice.cause(outcome), doubt or loose)
        places = outcome.course.fit.positions.places - stage.margin
        found.arrays |= {"coverage": coverage, "positions": places}
        found.arrays["position_corrections"] = outcome.course.fit.positions.corrections
        if self.refines_probe:
            found.arrays |= {"probe": modes[0], "modes": modes}
        found.pixel_size, found.figures["found"] = (
            geometry.pixel_size,
            self._findings(outcome.course, geometry),
        )
        found.notes += self._notes(geometry, found.figures["found"], doubt)
        if len(modes) == 1 or self.modes is None:
            found.linear = self._linear(geometry, image, modes[0], measured)
        return found

    def _staged(self, task: Task, measured: Measured, geometry: Geometry, modes: Array) -> Stage:
        random, usable = np.random.default_rng(task.options.seed), np.flatnonzero(~measured.lost)
        unseen = census.held_out(self.positions, usable, random)[: len(usable) - 1]
        is_as_stated = geometry.positions is self.positions
        stage = staged(
            measured,
            geometry,
            modes,
            self.refines_probe,
            Freedoms(self.refines_positions, detector=True, is_natural=True),
            unseen,
            random,
            self.signal_shape
            if is_as_stated
            or self.signal_shape != needed_shape(replace(geometry, positions=self.positions))
            else None,
        )
        course, box, knowledge = stage.course, stage.box, self.knowledge
        fit = course.fit
        if knowledge:
            knowledge = knowledge if is_as_stated else replace(knowledge, support=None)
            fit.sample.constraint = lambda image: knowledge.impose(image[box])
        if self.refines_probe and self.modes:
            fit.probe.resize(self.modes, 0.3 / self.modes)
        if task.resume and saving.restore(course, task.resume.state):
            return stage
        if task.start is not None and task.start.shape == fit.sample.image[box].shape:
            sizes = np.average(np.abs(task.start) ** 2, weights=course.light[box]) ** 0.5
            fit.sample.image[...] = np.pad(task.start / sizes, stage.margin, "edge")
            course.halt()
            course.survey(learns=False)
        return stage

    def _fitted(
        self, stage: Stage, course: Course, geometry: Geometry
    ) -> tuple[Array, Array, Array]:
        """The image, the modes and the coverage, in the caller's units."""
        fit, root = course.fit, course.fit.frames.unit**0.5
        image, light = fit.sample.image[stage.box].astype(complex), course.light[stage.box]
        flux = float(np.median(fit.fluxes))
        if self.refines_probe:  # the two can trade a factor, so the image gets a transmission of 1
            size = np.average(np.abs(image) ** 2, weights=light + 1e-30) ** 0.5 + 1e-300
            modes = fit.probe.sorted_modes() * (size * root * flux**0.5) * _further_tilt(geometry)
            image /= size
            if self.probe is None and not self.knowledge:  # and a ramp, so it gets no mean slope
                slopes = _mean_slopes(image, light)
                image, modes = (
                    image / _ramp(image.shape, slopes),
                    modes * _ramp(modes.shape[1:], slopes),
                )
        else:
            assert self.probe is not None
            image, modes = image * (stage.gain * root * flux**0.5), self.probe
        image *= phase(np.array(np.vdot(light, image))).conj()
        return self.knowledge.typed(image), modes, light / (light.max() + 1e-30)

    def _findings(self, course: Course, geometry: Geometry) -> dict[str, Any]:
        found = {name: value for change in geometry.changes for name, value in change.found.items()}
        if geometry.centre is not None:
            found["beam_centre"] = np.round(geometry.centre, 2).tolist()
        matrix = course.fit.positions.distortion(course.fitted)[0]
        turn, stretch = linalg.polar(np.eye(2) + matrix)
        found["scan_scale"] = np.diag(stretch).round(4).tolist()
        found["scan_rotation"] = round(math.degrees(math.atan2(turn[1, 0], turn[0, 0])), 2)
        found["scan_shear"] = round(float(2 * stretch[0, 1]), 4)
        found["modes"] = len(course.fit.probe.modes)
        if geometry.is_far and geometry.pixel_size and self.beamline and self.refines_probe:
            found["defocus"] = course.fit.probe.defocus(
                geometry.pixel_size, self.beamline.wavelength
            )
        return found

    def _notes(self, geometry: Geometry, found: dict[str, Any], doubt: str | None) -> list[str]:
        notes = [advice.adoption(list(geometry.changes))] if geometry.changes and not doubt else []
        if self.knowledge.support is not None and geometry.positions is not self.positions:
            notes.append("The support was not used, since it is for the geometry that was stated.")
        if self.probe is None and geometry.is_far and "swap_axes" in found:
            notes.append(
                "Without a probe, a far-field scan cannot tell this orientation from the one half "
                "a turn away, whose image is rotated and has the opposite phase."
            )
        if np.abs(offset := _beam_offset(geometry)).max() >= (
            0.5 if self.probe is not None else 0.9
        ):
            notes.append(
                f"The beam is off centre by {offset[0]:.1f} rows and {offset[1]:.1f} columns of "
                "the detector. That was allowed for; a wedge in the sample would look the same."
            )
        stretch = np.abs(np.subtract(found["scan_scale"], 1)).max()
        if max(stretch, abs(found["scan_shear"]), abs(found["scan_rotation"]) / 57) > 0.01:
            rows, columns = found["scan_scale"]
            notes.append(
                f"The positions were scaled by {rows:.3f} and {columns:.3f}, turned by "
                f"{found['scan_rotation']:.1f} degrees and sheared by {found['scan_shear']:.1%}."
            )
        if self.refines_probe:
            notes.append(PROBE_AMBIGUITY)
        return notes + self.linear.caveats() * (
            geometry.positions is self.positions and not self.refines_probe
        )

    def _linear(
        self, geometry: Geometry, image: Array, probe: Array, measured: Measured
    ) -> Linear | None:
        """Readings in whole steps have noise, so no fit to them can be exact."""
        if measured.detector.step or not np.isfinite(probe).all() or not probe.any():
            return None
        propagation = geometry.propagation
        if isinstance(propagation, FarField):
            sides = np.array(propagation.detector_shape)
            oversampling = sides[0] / propagation.shape[0]
            is_centred = _is_centred(geometry)
            if is_centred != propagation.centered:
                propagation = FarField(propagation.shape, is_centred, oversampling)
            if not self.refines_probe:
                image = self.knowledge.typed(
                    image * Optics.far_field(image.shape, tuple(sides), _beam_offset(geometry)).tilt
                )
        operator = PtychographyOperator(
            probe,
            geometry.positions,
            propagation,
            shape=image.shape,
            complex_signal=self.linear.complex_signal,
        )
        return Linear(operator, image)


def _mean_slopes(image: Array, light: Array) -> Array:
    """Of the phase, in radians per pixel."""
    weighted = image * np.sqrt(light)
    return np.angle(
        [np.vdot(weighted[:-1], weighted[1:]), np.vdot(weighted[:, :-1], weighted[:, 1:])]
    )


def _ramp(shape: tuple[int, ...], slopes: Array) -> Array:
    return np.outer(
        *(np.exp(1j * slope * np.arange(n)) for n, slope in zip(shape, slopes, strict=True))
    )


def _is_centred(geometry: Geometry) -> bool:
    is_changed = any(change.aspect == "centered" for change in geometry.changes)
    return getattr(geometry.propagation, "centered", False) != is_changed


def _beam_offset(geometry: Geometry) -> Array:
    if geometry.centre is None:
        return np.zeros(2)
    sides = np.array(geometry.propagation.detector_shape)
    return (geometry.centre - sides // 2 * _is_centred(geometry) + sides / 2) % sides - sides / 2


def _further_tilt(geometry: Geometry) -> Array:
    """What a probe needs beyond the propagation, to put the beam where it is."""
    propagation = geometry.propagation
    return Optics.far_field(
        propagation.shape, propagation.detector_shape, _beam_offset(geometry)
    ).tilt
