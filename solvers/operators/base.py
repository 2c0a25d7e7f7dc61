"""The interface that every measurement model implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
from functools import cached_property

import numpy as np

from solvers.runtime.arrays import TINY, Array, gaussian, inner, norm, number_type

_MANY_COLUMNS = 1 << 12


class Coupling(Enum):
    """How the measurements depend on the unknowns."""

    #: Every measurement sees nearly all of them, so fields look Gaussian.
    FULL = auto()
    #: The same, but a few unknowns or frequencies dominate each: wrong signals fit nearly as well.
    UNEVEN = auto()
    #: Each measurement sees only a few unknowns or frequencies.
    SPARSE = auto()
    #: Each frame is a picture of a sample that is roughly constant.
    IMAGE = auto()


class Operator(ABC):
    """A linear map A, of which the instrument measures |A x|.

    Signals and fields are flat, with a leading axis over the problems of a batch. Signals are
    always in double precision. A constructor only checks shapes: factoring waits until it is
    needed, so that a request can be validated cheaply.
    """

    #: Rows were multiplied by these, in an operator that `balanced` returned.
    row_weights: Array | None = None

    def __init__(
        self,
        signal_shape: tuple[int, ...],
        measurement_shape: tuple[int, ...],
        *,
        complex_rows: bool,
        complex_signal: bool | None,
    ) -> None:
        self.signal_shape, self.measurement_shape = signal_shape, measurement_shape
        self.columns, self.rows = math.prod(signal_shape), math.prod(measurement_shape)
        self.complex_rows = complex_rows
        self.complex_signal = complex_rows if complex_signal is None else complex_signal
        self.complex_field = complex_rows or self.complex_signal

    @abstractmethod
    def forward(self, signals: Array, single: bool = False) -> Array:
        """A x, in single precision on request."""

    @abstractmethod
    def adjoint(self, fields: Array) -> Array:
        """A^H z, computed in the precision of z. For a real signal, its real part."""

    def solve_gram(self, signals: Array) -> Array:
        """(A^H A)^-1 v. This fallback uses conjugate gradients."""
        solution, residual = np.zeros_like(signals), signals.copy()
        direction = self.precondition(signals)
        energy = inner(residual, direction)
        goal = 1e-10 * energy  # the solvers ask for corrections, so errors do not add up
        for _ in range(min(4 * self.columns + 10, 1000)):
            if (energy <= goal).all():
                break
            image = self.adjoint(self.forward(direction))
            length = (energy / np.maximum(inner(direction, image), TINY))[:, None]
            solution += length * direction
            residual -= length * image
            descent = self.precondition(residual)
            previous, energy = energy, inner(residual, descent)
            direction = descent + (energy / np.maximum(previous, TINY))[:, None] * direction
        return solution

    def precondition(self, signals: Array) -> Array:
        """A cheap stand-in for `solve_gram`, up to a factor."""
        return signals

    def least_squares(self, fields: Array) -> Array:
        return self.solve_gram(self.adjoint(fields))

    def balanced(self) -> "Operator":
        """This operator with its rows rescaled to equal leverage, where they are far from it."""
        return self

    def with_columns(self, kept: Array) -> "Operator | None":
        """The operator of these columns alone, where they can be cut out."""
        return None

    def spectrum(self) -> tuple[Array, Array] | None:
        """Eigenvalues and eigenvectors (as columns) of A^H A, where they are cheap and unequal."""
        return None

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        """Whether the marked rows single out this signal, as far as the structure shows."""
        return True

    def caveats(self) -> list[str]:
        """What no data measured with this operator can reveal."""
        if self.complex_signal and not self.complex_rows:
            return ["A real operator cannot tell a complex signal from its conjugate."]
        return []

    def relative_error(self, signals: Array) -> Array:
        """The relative error of least squares when each field has noise of unit variance."""
        return np.sqrt(self._noise_gain) / np.maximum(norm(signals), TINY)

    def dense(self) -> Array:
        """The whole matrix, for the methods that need one."""
        identity = np.eye(self.columns, dtype=number_type(self.complex_signal))
        return self.forward(identity).T

    def held_bytes(self) -> int:
        """Memory that the prepared operator takes, with its inputs."""
        return 0

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling.FULL

    @property
    def has_orthogonal_columns(self) -> bool:
        return False

    @property
    def work(self) -> float:
        """Roughly the multiply-adds of one application."""
        return 4 * self.rows * math.log2(self.rows + 1)

    @property
    def unknowns(self) -> int:
        """Real numbers that amplitudes can determine: a global phase is not among them."""
        return 2 * self.columns - 1 if self.complex_signal else self.columns

    @property
    def frames(self) -> int:
        """The number of exposures, each of which can be lost as a whole."""
        shape = self.measurement_shape
        return math.prod(shape[: max(len(shape) - 2, 1)]) if len(shape) > 1 else 1

    @cached_property
    def distinct_share(self) -> float:
        """The share of rows that do not repeat another: a repeat confirms no sign or phase."""
        if self.rows > 1 << 16 or self.rows > 8 * self.unknowns + 4096:
            return 1.0
        return self._counted_distinct_share()

    def _counted_distinct_share(self) -> float:
        for fields in self._row_fingerprints():
            sizes = np.sort(np.abs(fields))
            share = (
                np.count_nonzero(sizes[1:] - sizes[:-1] > 1e-11 * sizes[1:]) + (sizes[0] > 0)
            ) / self.rows
            if share > 0.999:
                break
        return float(share)

    def _row_fingerprints(self) -> Iterator[Array]:
        """Numbers that are equal for equal rows. The last of them differ for all others."""
        yield self.forward(self.solve_gram(self._probes(1)))[0]

    @cached_property
    def _noise_gain(self) -> float:
        """The trace of (A^H A)^-1, by random probes."""
        probes = self._probes(8 if self.columns < _MANY_COLUMNS else 1)
        return float(inner(probes, self.solve_gram(probes)).sum()) / len(probes)

    def _probes(self, count: int) -> Array:
        return gaussian(np.random.default_rng(0x5EED), (count, self.columns), self.complex_signal)

    def _as_signals(self, values: Array) -> Array:
        values = values if self.complex_signal else values.real
        return np.ascontiguousarray(values, dtype=number_type(self.complex_signal))
