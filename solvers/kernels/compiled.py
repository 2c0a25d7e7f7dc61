"""How kernels are compiled, and what they share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Single-precision constants: a plain literal would widen a whole loop to double precision.
ZERO, HALF, ONE, TWO = (np.float32(value) for value in (0, 0.5, 1, 2))
NUDGE = np.float32(1e-15)  # gives an exact zero the phase 1


def kernel(function: Function) -> Function:
    compile_ = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
    return cast(Function, compile_(function))


def inlined(function: Function) -> Function:
    compile_ = numba.njit(forceinline=True, fastmath=True, error_model="numpy")
    return cast(Function, compile_(function))


@inlined
def magnitude(value: Any) -> Any:
    return np.sqrt(value.real * value.real + value.imag * value.imag)


@inlined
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
