"""Constants and functions of one number, for use inside compiled loops."""

from typing import Any

import numpy as np

from solvers.runtime.compiled import kernel, strict_kernel

# Single-precision constants: a plain literal would widen a whole loop to double precision.
ZERO, HALF, ONE, TWO = (np.float32(value) for value in (0, 0.5, 1, 2))
NUDGE = np.float32(1e-15)  # gives an exact zero the phase 1


@strict_kernel
def within(value: float, least: float, most: float) -> float:
    """As `numpy.clip`: NaN stays, and `most` has the last word."""
    value = least if value < least else value
    return most if value > most else value


@kernel
def magnitude(value: Any) -> Any:
    return np.sqrt(value.real * value.real + value.imag * value.imag)


@kernel
def decay(exponent: Any) -> Any:
    """exp(-exponent) to four digits, and 0 beyond 40, in a form that the compiler vectorises."""
    t = min(exponent, np.float32(40)) * np.float32(1 / 64)
    series = np.float32(1 / 24) - t * (np.float32(1 / 120) - t * np.float32(1 / 720))
    root = ONE - t * (ONE - t * (HALF - t * (np.float32(1 / 6) - t * series)))
    root *= root
    root *= root
    root *= root
    root *= root
    root *= root
    return root * root if exponent < np.float32(40) else ZERO
