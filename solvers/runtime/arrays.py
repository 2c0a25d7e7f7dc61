"""Small array helpers. The first axis of every array here runs over the problems of a batch."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-300


def number_type(is_complex: bool, single: bool = False) -> np.dtype[Any]:
    if is_complex:
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def is_single(values: Array) -> bool:
    return values.dtype.char in "fF"


def as_reals(values: Array) -> Array:
    """View complex numbers as pairs of reals, without a copy where the layout allows."""
    if values.dtype.kind != "c":
        return values
    return np.ascontiguousarray(values).view(values.real.dtype)


def inner(first: Array, second: Array) -> Array:
    """The real part of each row's inner product."""
    return np.vecdot(first, second).real


def norm(values: Array) -> Array:
    return np.sqrt(inner(values, values))


def phase(values: Array) -> Array:
    """The sign or unit phasor of each entry; 1 at zero."""
    return np.where(values == 0, 1, np.sign(values))


def distance(estimate: Array, reference: Array) -> Array:
    """Each row's distance from the reference up to a global phase, over the reference's norm."""
    aligned = estimate * phase(np.vecdot(estimate, reference))[..., None]
    return norm(aligned - reference) / np.maximum(norm(reference), TINY)


def ranked(values: Array, among: Array, share: float | Array = 0.5) -> Array:
    """Each row's quantile over the entries marked in `among`; 0 where none is marked."""
    ordered = np.sort(np.where(among, values, np.inf), axis=1)
    counts = among.sum(axis=1)
    ranks = np.minimum((counts * share).astype(np.intp), np.maximum(counts - 1, 0))
    return np.where(counts > 0, ordered[np.arange(len(values)), ranks], 0.0).astype(np.float64)


def seeded(seed: int) -> np.random.Generator:
    """A solve's random numbers."""
    return np.random.default_rng([seed, 0x5EED])


def gaussian(random: np.random.Generator, shape: tuple[int, ...], is_complex: bool) -> Array:
    """Real or complex normal numbers of unit variance."""
    if not is_complex:
        return random.standard_normal(shape)
    return random.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * 0.5**0.5


class Batched:
    """State whose array attributes all have one row for each problem, so rows can be split off."""

    def take(self, rows: Array) -> Self:
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(part, name, value[rows])
            elif isinstance(value, Batched):
                setattr(part, name, value.take(rows))
        return part

    def put(self, rows: Array, part: Self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                value[rows] = getattr(part, name)
            elif isinstance(value, Batched):
                value.put(rows, getattr(part, name))
