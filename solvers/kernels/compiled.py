"""How kernels are compiled, and what they share."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Single-precision constants: a plain literal would widen a whole loop to double precision.
ZERO, HALF, ONE, TWO = (np.float32(value) for value in (0, 0.5, 1, 2))
NUDGE = np.float32(1e-15)  # gives an exact zero the phase 1


def _edition() -> str:
    """A digest of the kernels, and of the modules that they take constants from."""
    here = Path(__file__).parent
    sources = [
        *sorted(here.glob("*.py")),
        here.parent / "runtime" / "arrays.py",
        here.parent / "measurements.py",
    ]
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]


_EDITION = _edition()


def _cached(function: Function, **options: Any) -> Function:
    # Numba's cache goes by this name and notices changes in the function's own file only, so
    # after an upgrade it would go on running the old version of whatever the function calls.
    function.__qualname__ += f"_{_EDITION}"
    return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    # A compiled caller carries a copy that may round differently. Unless it is inlined, all callers
    # share whichever copy was loaded first, and an answer would depend on the jobs before it.
    return _cached(function, nogil=True, fastmath=True, forceinline=True)


def bookkeeping(function: Function) -> Function:
    """For a few numbers per problem, where NumPy's calls cost far more than the arithmetic.

    Unlike in a kernel, NaN and infinity keep their meaning.
    """
    return _cached(function, fastmath=False)


@bookkeeping
def within(value: float, least: float, most: float) -> float:
    """As `numpy.clip`: NaN stays, and `most` has the last word."""
    value = least if value < least else value
    return most if value > most else value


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
