"""The final fit: the likelihood of the counts, with outliers weighted down."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import fft

from solvers.imaging.noise import Noise
from solvers.imaging.pattern.alignment import aligned
from solvers.imaging.pattern.constraints import Constraints, Values, allowed
from solvers.imaging.pattern.grids import widened
from solvers.imaging.pattern.readings import Readings
from solvers.runtime.arithmetic import HALF, ONE, ZERO
from solvers.runtime.arrays import Array
from solvers.runtime.compiled import kernel

ITERATIONS = 20
_REACH, _CLEARED = 5.0, 2.5  # in local deviations
_MOST_MOMENTUM = 0.9
_LARGE_MISFIT = 0.05


class Finish:
    """Accelerated projected gradients. Arrays are replaced and not changed, so copies are cheap."""

    def __init__(
        self, readings: Readings, image: Array, constraints: Constraints, is_wary: bool = False
    ) -> None:
        """A wary fit moves slowly wherever the residuals exceed the noise."""
        self.is_wary = is_wary
        self.readings, self.photons = readings, readings.photons
        self.constraints, self.image = constraints, constraints.impose(image)
        self.ceilings = readings.bounds()[1] ** 2
        self.reweigh()

    def halves(self, first: Array, second: Array, random: np.random.Generator) -> list[Self]:
        """Fits to begin from these images. Noise as strong as the data's is added for one and
        taken away for the other, so their data are as independent as two half exposures."""
        variances = self.noise.gain * self.predicted + self.noise.read_variance
        noise = np.sqrt(variances) * random.standard_normal(variances.shape, np.float32)
        # A tight support that both share would make them agree.
        constraints = replace(self.constraints, support=widened(self.constraints.support))
        halves = [copy.copy(self), copy.copy(self)]
        for half, image, sign in zip(halves, (first, second), (1, -1), strict=True):
            half.photons = (self.photons + sign * noise).astype(np.float32)
            half.constraints, half.image = (
                constraints,
                constraints.impose(aligned(image, self.image)[0]),
            )
        return halves

    @property
    def is_imperfect(self) -> bool:
        """Whether the model misses much beyond the noise, as it does under partial coherence."""
        squares = np.sum(self.weights * self.residuals**2, dtype=float)
        due = np.sum(self.weights * self.noise.variance_of_roots(self.predicted), dtype=float)
        return bool(squares > 2 * due and self.noise_level > _LARGE_MISFIT)

    @property
    def typical_amplitude(self) -> float:
        return float(np.sqrt(np.mean(self.predicted, dtype=float))) + 1e-30

    @property
    def noise_level(self) -> float:
        """The inliers' residuals against their amplitudes."""
        squares = np.sum(self.weights * self.residuals**2, dtype=float)
        return float(
            np.sqrt(squares / (np.sum(self.weights * np.abs(self.photons), dtype=float) + 1e-30))
        )

    def reweigh(self) -> None:
        """Learn the noise, and the residual to expect around each pixel. Weigh each against it."""
        readings, usable = self.readings, self.readings.usable
        self.predicted = np.abs(fft.fftn(self.image, norm="ortho")) ** 2
        expected = self.predicted[usable]
        noise = Noise.bounded_by(expected, self.photons[usable] - expected, readings.is_counted)
        self.noise = Noise(max(noise.gain, readings.is_counted), noise.read_variance)
        offset = np.float32(self.noise.offset)
        self.residuals = np.sqrt(np.maximum(self.photons + offset, 0))
        self.residuals -= np.sqrt(self.predicted + offset)
        scales = readings.local_scales(self.residuals, self.noise.deviation)
        self.deviations = np.abs(self.residuals) / scales
        cleared = readings.doubted & (self.deviations < _CLEARED)
        # A reading pulls with its intensity, so its weight must fall faster than any power.
        weights = (usable | cleared) * np.exp(-(np.minimum(self.deviations / _REACH, 2.3) ** 4))
        self.weights = weights.astype(np.float32)
        self.pace = self.weights * (self.noise.deviation / scales) ** (2 * self.is_wary)

    @property
    def outliers(self) -> Array:
        limits = np.where(self.readings.usable, _REACH, _CLEARED)
        return self.readings.measured & ~self.readings.clipped & (self.deviations > limits)

    def descend(self) -> None:
        image, ahead = self.image.copy(), self.image.copy()
        arguments = self.constraints.arguments
        for count in range(ITERATIONS):
            momentum = np.float32(min(count / (count + 3), _MOST_MOMENTUM))
            glide(self._stepped(ahead).ravel(), image.ravel(), ahead.ravel(), *arguments, momentum)
        self.image = image

    def rewrap(self, clearance: float) -> None:
        """Let the support and the pattern's centre follow the data."""
        constraints, fitted = self.constraints, self._stepped(self.image)
        if constraints.values != Values.COMPLEX and constraints.offset.any():
            power, twist = np.abs(self.image) ** 2, (fitted * self.image.conj()).imag
            slopes = [
                (twist * at).sum() / ((power * at**2).sum() + 1e-30) for at in constraints.places
            ]
            constraints = replace(constraints, offset=constraints.offset + np.divide(slopes, np.pi))
        self.constraints = constraints.wrapped_around(fitted, 0, clearance, (1e-3, 0.2))
        self.image = self.constraints.impose(fitted)

    def _stepped(self, image: Array) -> Array:
        spectrum = fft.fftn(image, norm="ortho")
        limits = self.readings.clipped.ravel(), self.ceilings.ravel(), np.float32(self.noise.offset)
        pull(spectrum.ravel(), self.photons.ravel(), self.pace.ravel(), *limits)
        return fft.ifftn(spectrum, norm="ortho", overwrite_x=True)


@kernel
def pull(
    spectrum: Array, photons: Array, weights: Array, clipped: Array, ceilings: Array, offset: Any
) -> None:
    """A scoring step on Poisson's likelihood. Amplitudes would be biased low at few counts."""
    for i in range(len(spectrum)):
        power = spectrum[i].real ** 2 + spectrum[i].imag ** 2
        excess = weights[i] * (photons[i] - power)
        excess = max(photons[i] - power, ZERO) if clipped[i] else excess
        excess = min(ceilings[i] - power, ZERO) if weights[i] == 0 and not clipped[i] else excess
        spectrum[i] *= ONE + max(min(HALF * excess / (power + offset), ONE), -ONE)


@kernel
def glide(
    stepped: Array,
    image: Array,
    ahead: Array,
    support: Array,
    tilt: Array,
    values: int,
    momentum: Any,
) -> None:
    for i in range(len(image)):
        value = allowed(stepped[i], support[i], tilt[i], values)
        ahead[i] = value + (value - image[i]) * momentum
        image[i] = value
