"""What a measurement says about a Gaussian guess of its own field, if it may be an outlier."""

from typing import Any

import numpy as np

from solvers.runtime.arithmetic import HALF, NUDGE, ONE, TWO, ZERO, decay, magnitude
from solvers.runtime.arrays import Array
from solvers.runtime.compiled import kernel

f32 = np.float32


@kernel
def _folded_normal(amplitude: Any, guess: Any, precision: Any) -> tuple[Any, Any]:
    """The density of |N(guess, 1/precision)| at `amplitude`, and 1 - E[sign]."""
    gap = amplitude - guess
    flipped = decay(TWO * amplitude * guess * precision)
    peak = np.sqrt(precision * f32(0.5 / np.pi))
    density = peak * decay(HALF * gap * gap * precision) * (ONE + flipped)
    return density, TWO * flipped / (ONE + flipped)


@kernel
def _rice(amplitude: Any, guess: Any, precision: Any) -> tuple[Any, Any]:
    """The same for a complex field: the Rice density, and 1 - E[cos(phase error)].

    The rational functions are fits to exp(-2t) I0(t)^2 and 1 - I1(t) / I0(t), good to 0.4%.
    """
    gap = amplitude - guess
    t = min(TWO * amplitude * guess * precision, f32(1e9))
    bessel = (ONE + t * (f32(0.41936) + t * f32(0.53599))) / (
        ONE + t * (f32(2.50301) + t * (f32(2.19107) + t * f32(2 * np.pi * 0.53599)))
    )
    doubt = (ONE + t * (f32(0.15397) + t * (f32(0.08454) + t * f32(0.06533)))) / (
        ONE + t * (f32(0.65397) + t * (f32(0.44001) + t * (f32(0.12827) + t * f32(0.13066))))
    )
    return TWO * amplitude * precision * decay(gap * gap * precision) * np.sqrt(bessel), doubt


@kernel
def score(
    guesses: Array,
    amplitudes: Array,
    bins: Array,
    odds: Array,
    precisions: Array,
    weights: Array,
    pulls: Array,
    sums: Array,
) -> None:
    """Give each measurement its inlier probability, and its pull on the guess.

    `odds` is the outlier density of each bin over the inlier share. `sums` receives the totals of
    weight, weighted squared distance from the guess, squared pull, weighted intensity, pull times
    the size of the guess, and squared size.
    """
    for row in range(guesses.shape[0]):
        precision = precisions[row, 0]
        for i in range(guesses.shape[1]):
            weights[row, i] = odds[row, np.uintp(bins[row, i])]
        inliers = spread = pulled = power = outward = sizes = ZERO
        for i in range(guesses.shape[1]):
            guess = guesses[row, i] + NUDGE
            size = magnitude(guess)
            amplitude = min(max(amplitudes[row, i], ZERO), f32(1e6))
            if isinstance(guess, np.complex64):
                density, doubt = _rice(amplitude, size, precision)
            else:
                density, doubt = _folded_normal(amplitude, size, precision)
            weight = density / (density + weights[row, i])
            weight = weight if weight > f32(1e-6) else ZERO
            gap = amplitude - size
            pull = weight * (gap - amplitude * doubt)
            weights[row, i] = weight
            pulls[row, i] = guess * (pull / size)
            inliers += weight
            spread += weight * (gap * gap + TWO * amplitude * size * doubt)
            pulled += pull * pull
            power += weight * amplitude * amplitude
            outward += pull * size
            sizes += size * size
        sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3] = inliers, spread, pulled, power
        sums[row, 4], sums[row, 5] = outward, sizes
