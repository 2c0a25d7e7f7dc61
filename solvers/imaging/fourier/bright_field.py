"""The microscope's alignment, from its bright-field frames alone.

Such a frame is nearly linear in the sample: at frequency f it holds O(f) P(f - s) / P(-s), and the
conjugate of that for -f. The right pupil P and directions s let one O explain them all.
Directions and frequencies are in radii of the pupil.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, optimize, signal

from solvers.imaging.fourier.leds import turned
from solvers.imaging.fourier.lens import Lens
from solvers.runtime.arrays import Array

MOST_FRAMES, FEWEST_FRAMES = 24, 4
_FREQUENCIES, _RIDGE = 1200, 0.02
_DEFOCUS, _TURN, _SCALE, _OFFSETS, _SIZE = 0, 6, 7, [8, 9], 10
_ORIENTATIONS = ([[1, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]])


@dataclass(frozen=True)
class Alignment:
    #: In radians at the rim: defocus, two of astigmatism, two of coma, and spherical aberration.
    #: Then the array's turn, its stretch and its two offsets, and the pupil's stretch.
    values: Array
    #: Multiplies the directions first.
    orientation: Array

    @classmethod
    def as_stated(cls, defocus: float = 0.0) -> Self:
        return cls(np.eye(_SIZE + 1)[_DEFOCUS] * defocus, np.eye(2))

    @property
    def size(self) -> float:
        """The pupil's radius over the stated one."""
        return 1 + float(self.values[_SIZE])

    def directions(self, stated: Array) -> Array:
        moved = turned(stated @ self.orientation.T, self.values[_TURN])
        return moved * (1 + self.values[_SCALE]) + self.values[_OFFSETS]

    def phase(self, lens: Lens, rows: Array, columns: Array) -> Array:
        defocus, plus, cross, down, right, spherical = self.values[:_TURN].tolist()
        squares = rows * rows + columns * columns
        phase = defocus * lens.depth * lens.delay(squares) + cross * 2 * rows * columns
        phase += plus * (columns * columns - rows * rows) + spherical * squares * (squares - 1)
        return phase + (down * rows + right * columns) * (squares - 2 / 3)

    def opening(self, rows: Array, columns: Array, radius: float, softness: float = 1) -> Array:
        """The pupil's magnitude, whose edge is so many pixels wide."""
        inside = self.size - np.sqrt(rows * rows + columns * columns)
        return np.clip(0.5 + inside * (radius / softness), 0, 1)


class BrightField:
    def __init__(self, lens: Lens, frames: Array, stated: Array, pupil: Array | None) -> None:
        """`frames` has no gaps. A `pupil` is centred on the grid of their transform."""
        self.lens, self.stated, self.shape, self.pupil = lens, stated, frames.shape[1:], pupil
        roots = np.sqrt(np.maximum(frames, 0))
        self.contrasts = roots / (roots.mean(axis=(1, 2), keepdims=True) + 1e-30) - 1
        self.radii = lens.radius(self.shape)
        self.radius = float(self.radii.min())

    def sample(self, alignment: Alignment, chosen: Array, shape: tuple[int, ...]) -> Array:
        """The logarithm of the sample, from some of the frames, in a field that may be larger."""
        spectra = fft.fft2(self.contrasts[chosen], shape).reshape(len(chosen), -1)
        frequencies = self._frequencies(shape)
        found = self._solved(alignment, self.stated[chosen], frequencies, spectra, 2.5 * _RIDGE)[0]
        return fft.ifft2(2 * found.reshape(shape))

    def _frequencies(self, shape: tuple[int, ...]) -> Array:
        axes = (fft.fftfreq(n) / c for n, c in zip(shape, self.lens.cutoff, strict=True))
        return np.array(np.meshgrid(*axes, indexing="ij"), np.float32).reshape(2, -1)

    def aligned(self, start: Alignment, finds_pupil: bool, finds_leds: bool) -> Alignment:
        """Each kind of change is made only where the frames clearly call for it."""
        if len(self.stated) < FEWEST_FRAMES or not (finds_pupil or finds_leds):
            return start
        self._choose_frequencies()
        best = self._focused(start) if finds_pupil else start
        for orientation in _ORIENTATIONS[1:] if finds_leds else ():
            other = replace(start, orientation=np.array(orientation, float))
            other = self._focused(other, coarse=True) if finds_pupil else other
            best = other if self._cost(other) < 0.8 * self._cost(best) else best
        shape = list(range(_TURN)) * finds_pupil
        best = self._refined(best, shape, 0.01)
        if finds_leds:
            best = self._refined(best, [*shape, _TURN, *_OFFSETS], 0.008)
            # A wider pupil explains more of any frames, so sizes are mended only if far off.
            best = self._refined(best, [*shape, *range(_TURN, _SIZE + 1)], 0.2)
        return best

    def _choose_frequencies(self) -> None:
        """A sample of them, each with the same weight whatever the sample's power there."""
        rows, columns = frequencies = self._frequencies(self.shape)
        lengths = np.hypot(rows, columns)
        reach = 1 + np.quantile(np.linalg.norm(self.stated, axis=1), 0.8)
        among = np.flatnonzero((rows > 0) & (lengths > 2 / self.radius) & (lengths < reach))
        some = np.random.default_rng(0).permutation(among)[:_FREQUENCIES]
        taper = np.outer(*(signal.windows.tukey(side, 0.2) for side in self.shape))
        spectra = fft.fft2(self.contrasts * taper.astype(np.float32))
        spectra = spectra.reshape(len(spectra), -1)[:, some]
        self._some = frequencies[:, some]
        self._spectra = spectra / (np.linalg.norm(spectra, axis=0) + np.float32(1e-30))

    def _focused(self, start: Alignment, coarse: bool = False) -> Alignment:
        """Out to where tilted light moves the image by a quarter of the frame."""
        furthest = np.arcsinh(np.pi / 4 * self.radius / 2)
        steps = 2 * np.sinh(np.linspace(-furthest, furthest, 11 if coarse else 31))
        trials = [start.values + step * np.eye(_SIZE + 1)[_DEFOCUS] for step in steps]
        best = min((replace(start, values=values) for values in trials), key=self._cost)
        return best if self._cost(best) < 0.98 * self._cost(start) else start

    def _refined(self, start: Alignment, free: list[int], gain: float) -> Alignment:
        units = np.where(np.arange(_SIZE + 1) < _TURN, 0.5, 0.03)[free]

        def moved(steps: Array) -> Alignment:
            return replace(start, values=start.values + (steps * units) @ np.eye(_SIZE + 1)[free])

        def misses(steps: Array) -> Array:
            # The slight pull towards the start settles what the frames leave open.
            return np.concatenate([self._misses(moved(steps)), 0.3 * steps])

        if not free:
            return start
        found = optimize.least_squares(
            misses,
            np.zeros(len(free)),
            lambda steps: optimize.approx_fprime(steps, misses, 0.05),
            ftol=2e-3,
            max_nfev=12,
        )
        best = moved(found.x)
        return best if self._cost(best) < (1 - gain) * self._cost(start) else start

    def _cost(self, alignment: Alignment) -> float:
        return float(np.square(self._misses(alignment)).sum())

    def _misses(self, alignment: Alignment) -> Array:
        fitted = self._solved(alignment, self.stated, self._some, self._spectra, _RIDGE)[1]
        return (self._spectra - fitted).astype(np.complex64).ravel().view(np.float32)

    def _solved(
        self, alignment: Alignment, stated: Array, frequencies: Array, spectra: Array, ridge: float
    ) -> tuple[Array, Array]:
        """Least squares for O(f) and the conjugate of O(-f). Gives the first, and the fit."""
        directions = -alignment.directions(stated).astype(np.float32).T[..., None]
        reference = self._phase(alignment, *directions)
        sides = []
        for sign in (1, -1):
            rows, columns = directions + sign * frequencies[:, None]
            phase = sign * (self._phase(alignment, rows, columns) - reference)
            side = np.empty(phase.shape, np.complex64)
            opening = alignment.opening(rows, columns, self.radius, 1 + 0.04 * self.radius)
            side.real, side.imag = opening * np.cos(phase), opening * np.sin(phase)
            sides.append(side)
        a, b = sides
        aa, bb = (np.vecdot(side.T, side.T).real + ridge * len(a) ** 0.5 for side in sides)
        ab, first, second = (np.vecdot(u.T, v.T) for u, v in ((a, b), (a, spectra), (b, spectra)))
        determinant = aa * bb - np.abs(ab) ** 2
        own = (bb * first - ab * second) / determinant
        return own, a * own + b * ((aa * second - ab.conj() * first) / determinant)

    def _phase(self, alignment: Alignment, rows: Array, columns: Array) -> Array:
        phase = alignment.phase(self.lens, rows, columns)
        if self.pupil is not None:
            nearest = (
                np.clip(np.rint(values * radius).astype(int) + side // 2, 0, side - 1)
                for values, radius, side in zip(
                    (rows, columns), self.radii, self.shape, strict=True
                )
            )
            phase += np.angle(self.pupil)[tuple(nearest)]
        return phase
