"""What diffraction models share: each frame lights the sample and propagates the result."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from solvers.errors import InputError
from solvers.operators.base import Operator
from solvers.operators.propagation import Propagation
from solvers.runtime.arrays import TINY, Array, norm, number_type
from solvers.runtime.threads import pieces, spread, summed

# Pixels lit less than this, against the brightest, move slowly rather than amplify noise.
_DIM = 1e-6
_UNLIT = 1e-12


class IlluminatedOperator(Operator):
    """A^H A is the light that each pixel receives, so least squares is one division."""

    def __init__(
        self,
        signal_shape: tuple[int, ...],
        stack_shape: tuple[int, ...],
        propagation: Propagation,
        complex_signal: bool | None,
    ) -> None:
        shape = (*stack_shape, *propagation.detector_shape)
        super().__init__(signal_shape, shape, complex_rows=True, complex_signal=complex_signal)
        self.propagation = propagation
        self.planes = np.arange(self.frames) % propagation.planes

    @abstractmethod
    def exit_waves(self, signals: Array, frames: slice) -> Array:
        """A new (batch, frames, ...) array in the precision of the shaped `signals`."""

    @abstractmethod
    def collect(self, waves: Array, frames: slice) -> Array:
        """The adjoint of `exit_waves`. It may overwrite `waves`."""

    @abstractmethod
    def _light(self) -> Array: ...

    @cached_property
    def coverage(self) -> Array:
        return self._light().ravel()

    @cached_property
    def lit(self) -> Array:
        return self.coverage > _UNLIT * self.coverage.max()

    @cached_property
    def _inverse_coverage(self) -> Array:
        return self.lit / np.maximum(self.coverage, _DIM * self.coverage.max())

    @cached_property
    def gain(self) -> float:
        """The size of the illumination, divided out so that any units fit single precision."""
        return float(np.sqrt(self.coverage.max()))

    @property
    def frames(self) -> int:
        return self.rows // int(np.prod(self.propagation.detector_shape))

    @property
    def has_orthogonal_columns(self) -> bool:
        return self.propagation.preserves_power

    @cached_property
    def unknowns(self) -> int:
        lit = int(self.lit.sum())
        return 2 * lit - 1 if self.complex_signal else lit

    def frame_pieces(self, batch: int = 1) -> list[slice]:
        return pieces(self.frames, 32 * batch * self.rows / self.frames, most=self._most_pieces)

    @property
    def _most_pieces(self) -> int:
        return 8

    def forward(self, signals: Array, single: bool = False) -> Array:
        dtype, batch = number_type(True, single), len(signals)
        shaped = (signals * self.gain).astype(dtype, copy=False).reshape(batch, *self.signal_shape)
        fields = np.empty((batch, self.frames, *self.propagation.detector_shape), dtype)

        def fill(frames: slice) -> None:
            waves = self.exit_waves(shaped, frames)
            fields[:, frames] = self.propagation.forward(waves, self.planes[frames])

        spread(fill, self.frame_pieces(batch))
        return fields.reshape(batch, -1)

    def back_propagate(self, fields: Array, frames: slice) -> Array:
        stacked = fields.reshape(len(fields), self.frames, *self.propagation.detector_shape)
        return self.propagation.backward(stacked[:, frames], self.planes[frames])

    def adjoint(self, fields: Array) -> Array:
        total = summed(
            lambda frames: self.collect(self.back_propagate(fields, frames), frames),
            self.frame_pieces(len(fields)),
            len(fields) * self.columns * fields.itemsize,
        )
        signals = self._as_signals(total.reshape(len(fields), -1))
        signals *= self.gain
        return signals

    def solve_gram(self, signals: Array) -> Array:
        if self.has_orthogonal_columns:
            return signals * self._inverse_coverage
        return super().solve_gram(signals)

    def precondition(self, signals: Array) -> Array:
        return signals * self._inverse_coverage

    def relative_error(self, signals: Array) -> Array:
        """Pixels count by the light they receive: a dim rim does not spoil a picture."""
        return np.sqrt(self.lit.sum()) / np.maximum(norm(signals * np.sqrt(self.coverage)), TINY)

    def caveats(self) -> list[str]:
        if unlit := self.columns - int(self.lit.sum()):
            return [f"{unlit} of {self.columns} pixels receive no light, so they are not measured."]
        return []


def check_illumination(values: Array, field: str) -> None:
    """Refuse light that is missing or not finite. Stacks are read one member at a time."""
    largest = np.max([float(np.abs(member).max(initial=0)) for member in values], initial=0)
    if not largest < 1e120:
        raise InputError(
            field, "It holds a value that is not finite (NaN, null or infinity).", "Correct it."
        )
    if largest < 1e-120:
        raise InputError(field, "It is all zeros, so nothing is lit.", "Send the illumination.")
