"""Hybrid input-output with shrinkwrap, then relaxed reflections: from random phases, or a guess."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import fft

from solvers.imaging.pattern.constraints import Constraints, Values, allowed
from solvers.imaging.pattern.grids import blurred, resampled, resampled_mask
from solvers.imaging.pattern.readings import Readings
from solvers.runtime.arithmetic import NUDGE, ONE, magnitude
from solvers.runtime.arrays import Array
from solvers.runtime.compiled import kernel

ROUNDS, ITERATIONS = 30, 20
_CALM_ROUNDS = 3
_OUTLYING = 3.5
_FEEDBACK, _CALM_FEEDBACK = np.float32(0.9), np.float32(0.7)
# The ranges of the clearance, of the least and largest threshold, and of the first threshold.
_HABITS = np.log([[3, 0.01, 0.16, 0.03], [8, 0.04, 0.27, 0.1]])


class Setting:
    """What all starts on one grid share."""

    def __init__(self, readings: Readings, limit: Array | None) -> None:
        self.readings = readings
        self.limit = None if limit is None else resampled_mask(limit, readings.shape)
        self.offset = readings.centre.position - readings.centre.pixel
        self.least, self.most = readings.bounds()

    def around(self, image: Array, share: float, values: Values) -> Constraints:
        """With the support on which the image exceeds this share of its peak."""
        sizes = blurred(np.abs(image) * (1 if self.limit is None else self.limit), 0.7)
        support = sizes >= share * sizes.max()
        support = support if self.limit is None else support & self.limit
        return Constraints(support, values, self.offset, self.limit)


@dataclass(frozen=True)
class Wrapping:
    """How the support follows the image: see `Constraints.wrapped_around`."""

    #: The blur after each round.
    widths: Array
    clearance: float
    shares: tuple[float, float]
    #: The threshold in the first third of the rounds, if they are to cut into the object.
    squeeze: float | None = None


class Start:
    def __init__(
        self, setting: Setting, image: Array, constraints: Constraints, wrapping: Wrapping | None
    ) -> None:
        self.setting, self.constraints, self.wrapping = setting, constraints, wrapping
        self.image = constraints.impose(image)
        self.state = self.image.copy()
        self.least, self.most = setting.least, setting.most
        self.round, self.rounds = 0, len(wrapping.widths) if wrapping else ROUNDS

    @classmethod
    def drawn(cls, setting: Setting, values: Values, seed: int, index: int) -> Self:
        """It depends on nothing but its arguments, so starts can run anywhere and in any order.

        Their habits differ too, so that they do not all share one mistake.
        """
        random, shape = np.random.default_rng([seed, index, 0x5EED]), setting.least.shape
        clearance, least, most, first = np.exp(random.uniform(*_HABITS)).tolist()
        widths = np.maximum(np.geomspace(3, 0.5, ROUNDS), 0.7)
        image = fft.ifftn(setting.least * np.exp(2j * np.pi * random.random(shape)), norm="ortho")
        image = np.abs(image) if values == Values.NONNEGATIVE else image
        wrapping: Wrapping | None = Wrapping(widths, clearance, (least, most))
        if setting.limit is None:
            extent = fft.fftshift(setting.readings.autocorrelation)
            return cls(setting, image, setting.around(extent, first, values), wrapping)
        # A support that is given may be tight, or merely a bound.
        wrapping = wrapping if index // 2 % 2 else None
        return cls(setting, image, setting.around(setting.limit, 0, values), wrapping)

    @classmethod
    def near(cls, setting: Setting, image: Array, values: Values, wrapping: Wrapping) -> Self:
        image = resampled(image, setting.least.shape)
        return cls(setting, image, setting.around(image, 0.05, values), wrapping)

    def advance(self) -> None:
        """One round. Its mean iterate is far smoother than any one of them."""
        constraints = self.constraints
        is_calm = self.round >= self.rounds - _CALM_ROUNDS
        feedback, total = _CALM_FEEDBACK if is_calm else _FEEDBACK, np.zeros_like(self.state)
        arrays = self.state.ravel(), total.ravel(), *constraints.arguments
        for _ in range(ITERATIONS):
            feed_back(self._fitted(self.state).ravel(), *arrays, feedback, is_calm)
        fitted = self._fitted(constraints.impose(total / ITERATIONS))
        if wrapping := self.wrapping:
            fitted = self._fitted(fitted * constraints.support)
            width, shares = wrapping.widths[self.round], wrapping.shares
            if wrapping.squeeze and 3 * self.round < self.rounds:
                shares = wrapping.squeeze, wrapping.squeeze
            self.constraints = constraints.wrapped_around(fitted, width, wrapping.clearance, shares)
        self.image = self.constraints.impose(fitted)
        self._free_outliers()
        self.round += 1

    def _fitted(self, image: Array) -> Array:
        """The nearest image that has the measured amplitudes."""
        spectrum = fft.fftn(image, norm="ortho")
        bound(spectrum.ravel(), self.least.ravel(), self.most.ravel())
        return fft.ifftn(spectrum, norm="ortho", overwrite_x=True)

    def _free_outliers(self) -> None:
        """Feedback piles up what cannot be fitted, so one bright outlier would spoil a start."""
        setting = self.setting
        amplitudes = np.abs(fft.fftn(self.image, norm="ortho"))
        residuals = np.abs(amplitudes - setting.least)
        free = residuals > _OUTLYING * setting.readings.local_scales(residuals, 0.5)
        free &= setting.readings.usable
        self.least = np.where(free, np.minimum(setting.least, amplitudes / 2), setting.least)
        self.most = np.where(free, np.maximum(setting.most, amplitudes * 2), setting.most)


@kernel
def bound(spectrum: Array, least: Array, most: Array) -> None:
    """Bring each amplitude within its bounds."""
    for i in range(len(spectrum)):
        field = spectrum[i] + NUDGE
        size = magnitude(field)
        spectrum[i] = field * (min(max(size, least[i]), most[i]) / size)


@kernel
def feed_back(
    fitted: Array,
    state: Array,
    total: Array,
    support: Array,
    tilt: Array,
    values: int,
    feedback: Any,
    is_calm: bool,
) -> None:
    """Fienup's hybrid input-output as a reflection, or if calm Luke's relaxed reflections."""
    reach, memory = (ONE, feedback) if is_calm else (feedback, ONE)
    rest = ONE - feedback - feedback if is_calm else -feedback
    for i in range(len(state)):
        reflected = fitted[i] * (ONE + reach) - state[i]
        kept = allowed(reflected, support[i], tilt[i], values)
        state[i] = (state[i] + kept) * memory + fitted[i] * rest
        total[i] += fitted[i]
