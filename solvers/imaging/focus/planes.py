"""Where each frame was taken, along the beam and across it, and how bright it was."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from solvers.imaging.course import ROUND, Course
from solvers.imaging.optics import Optics
from solvers.operators.propagation import NearField
from solvers.runtime.arrays import Array

#: The columns of a frame's place. Its flux follows them in a step.
DRIFT, DISTANCE, FLUX = slice(0, 2), 2, 3

_LONGEST_DRIFT, _LONGEST_FLUX_STEP = 0.5, 0.5
_LAG = 4
_MOMENTUM, _AT_REST = 0.6, 2e-3


@dataclass(frozen=True)
class Planes(Optics):
    """Frame j sees the wave moved by places[j, DRIFT] pixels, after places[j, DISTANCE] metres."""

    #: Along the beam, for each frequency.
    wavenumbers: Array
    #: True at the frequencies that get through.
    aperture: Array
    places: Array
    #: The latest change of the places and the fluxes, and its share of the misfit.
    step: Array
    gain: float

    @classmethod
    def at(cls, places: Array, wavenumbers: Array, aperture: Array) -> Self:
        transfers = np.array([aperture * transfer(wavenumbers, place) for place in places])
        tilt, step = np.ones(wavenumbers.shape, np.complex64), np.zeros((len(places), 4))
        return cls(tilt, transfers, wavenumbers, aperture, places, step, np.inf)

    def moved(self, places: Array) -> Self:
        return self.at(places, self.wavenumbers, self.aperture)


def transfer(wavenumbers: Array, place: Array) -> Array:
    """The filter that takes a wave to a place."""
    rows, columns = _slopes(wavenumbers)[DRIFT]
    turn = place[DISTANCE] * wavenumbers.real + place[0] * rows + place[1] * columns
    turn = (turn - 2 * np.pi * np.rint(turn / (2 * np.pi))).astype(np.float32)
    values = np.cos(turn) + 1j * np.sin(turn)
    if np.iscomplexobj(wavenumbers) and wavenumbers.imag.any():
        values *= np.exp(-np.abs(place[DISTANCE] * wavenumbers.imag))
    return values


def resized(near: NearField, shape: tuple[int, ...]) -> NearField:
    """The same light and pixels, for the wavenumbers of another grid."""
    return NearField(shape, near.wavelength, near.pixel_sizes.tolist(), [0], near.paraxial)


def planes_of(course: Course) -> Planes:
    assert isinstance(course.fit.optics, Planes)
    return course.fit.optics


@dataclass(frozen=True)
class Calibration:
    """Gauss-Newton steps for each frame's flux, and for as much of its place as is free."""

    drifts: bool = False
    distances: bool = False
    #: A drift in step with the distance is a ramp in the phase. If this part of the sample is
    #: given, the drift is favoured, and the part is kept level.
    level: tuple[slice, ...] | None = None

    def __call__(self, course: Course) -> None:
        if self.level and course.passes % ROUND == ROUND - 1:
            _level(course, self.level)
        planes = planes_of(course)
        is_at_rest = planes.gain < _AT_REST or not (self.drifts or self.distances)
        if course.passes < 2 or (is_at_rest and course.passes % ROUND != ROUND - 1):
            return
        step, gain = self.step(course)
        is_onward = (step * planes.step).sum(axis=0) > 0
        step += _MOMENTUM * is_onward * planes.step
        course.fit.fluxes *= np.exp(step[:, FLUX])
        if step[:, :FLUX].any():
            planes = planes.moved(planes.places + step[:, :FLUX])
        course.fit.optics = replace(planes, step=step, gain=gain)

    def step(self, course: Course) -> tuple[Array, float]:
        """And the share of the misfit that moving the frames would take away."""
        fit, detector, planes = course.fit, course.fit.detector, planes_of(course)
        free = np.flatnonzero([self.drifts, self.drifts, self.distances])
        # Each in units that turn the phase at the aperture's rim by a radian.
        slopes = [_slopes(planes.wavenumbers)[column] for column in free]
        units = [np.abs(slope * planes.aperture).max() + 1e-300 for slope in slopes]
        turns = [
            (1j * s / unit).astype(np.complex64) for s, unit in zip(slopes, units, strict=True)
        ]
        spectrum = fft.fft2(fit.sample.image * fit.probe.modes[0])
        steps, gain, misfit = np.zeros_like(planes.step), 0.0, 1e-30
        for frame in course.fitted:
            moved = spectrum * planes.transfers[frame] * fit.fluxes[frame] ** 0.5
            field = fft.ifft2(moved).ravel()
            light = np.square(field.real) + np.square(field.imag)
            predicted = light + detector.background.ravel()
            residuals = detector.residuals(fit.frames[frame], predicted)
            sizes = np.square(residuals * detector.strictness / fit.leeways[frame])
            weights = np.nan_to_num(detector.usable.ravel() / (1 + sizes * sizes))
            residuals = np.nan_to_num(residuals)
            changes = [(field.conj() * fft.ifft2(moved * turn).ravel()).real for turn in turns]
            rows = np.array([*changes, light / 2]) / detector.roots(predicted)
            matrix = ((rows * weights) @ rows.T).astype(float)
            pull = rows @ (weights * residuals)
            if not np.isfinite(matrix).all() or not matrix[-1, -1]:
                continue
            step = np.linalg.solve(matrix + 1e-4 * matrix[-1, -1] * np.eye(len(matrix)), pull)
            gain += step @ pull - pull[-1] ** 2 / matrix[-1, -1]
            misfit += float(np.vdot(weights * residuals, residuals))
            step[:-1] /= max(np.abs(step[:-1]).max(initial=0) / (np.pi * _LONGEST_DRIFT), 1)
            steps[frame, free] = step[:-1] / units
            steps[frame, FLUX] = np.clip(step[-1], -_LONGEST_FLUX_STEP, _LONGEST_FLUX_STEP)
        # A common factor is the sample's.
        steps[course.fitted, FLUX] -= np.median(steps[course.fitted, FLUX])
        return steps, gain / misfit


def _level(course: Course, box: tuple[slice, ...]) -> None:
    sample, planes = course.fit.sample, planes_of(course)
    part, places, along = sample.image[box], planes.places.copy(), planes.wavenumbers.real
    for axis, side in enumerate(along.shape):
        lines, lag = np.moveaxis(part, axis, 0), min(_LAG, part.shape[axis] // 2)
        slope = float(np.median(np.angle(lines[lag:] * lines[:-lag].conj()))) / lag
        ramp = np.exp(-1j * slope * (np.arange(side) - side / 2)).astype(np.complex64)
        sample.multiply(np.expand_dims(ramp, 1 - axis))
        curvature = -2 * along[1 - axis, axis] / (2 * np.pi / side) ** 2
        places[:, axis] += slope * curvature * places[:, DISTANCE]
    course.fit.optics = replace(planes.moved(places), step=planes.step, gain=planes.gain)


def _slopes(wavenumbers: Array) -> tuple[Array, ...]:
    """The phase that each frequency gains for a unit of each column of a place."""
    return (*np.ix_(*(-2 * np.pi * fft.fftfreq(n) for n in wavenumbers.shape)), wavenumbers.real)
