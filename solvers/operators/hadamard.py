"""Random sign patterns followed by a Hadamard transform."""

import math
from functools import cached_property

import numpy as np
from fht_cpu import fht

from solvers.errors import InputError
from solvers.operators.base import Operator
from solvers.operators.signs import padded_length, seeded_signs
from solvers.runtime.arrays import Array, is_single, number_type
from solvers.runtime.compiled import kernel
from solvers.runtime.threads import pieces, spread, summed


class HadamardOperator(Operator):
    """Block j of the measurements is |H (signs[j] * x)| / sqrt(n), so that A^H A = k I.

    Parameters
    ----------
    shape : tuple
        The shape of the signal. It is flattened, then padded with zeros to a power of two, n.
    signs : (k, n) array of +1 and -1, optional
        Without it, `modulations` rows are made from `seed`.
    ordering : {"natural", "sequency", "dyadic"}
        The order of the rows of H.
    column_major : bool
        Flatten as MATLAB does.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        signs: Array | None = None,
        modulations: int = 1,
        seed: int = 0,
        ordering: str = "natural",
        column_major: bool = False,
        complex_signal: bool | None = None,
    ) -> None:
        self.length = padded_length(math.prod(shape))
        self.modulations = modulations if signs is None else len(signs)
        measurement_shape = (self.modulations, self.length)
        super().__init__(
            shape, measurement_shape, complex_rows=False, complex_signal=complex_signal
        )
        self.seed, self.ordering, self.column_major = seed, ordering, column_major
        self._given_signs = None if signs is None else self._checked(signs)

    @cached_property
    def signs(self) -> Array:
        if self._given_signs is None:
            return seeded_signs(self.seed, self.modulations, self.columns)
        return self._given_signs

    def forward(self, signals: Array, single: bool = False) -> Array:
        dtype = number_type(self.complex_field, single)
        padded = np.zeros((len(signals), 1, self.length), dtype)
        padded[:, 0, self._slots] = signals * self.length**-0.5
        fields = np.empty((len(signals), self.modulations, self.length), dtype)
        signs = self._slot_signs

        def fill(blocks: slice) -> None:
            _modulate(padded, signs[blocks], fields[:, blocks])
            _transform(fields[:, blocks])

        spread(fill, self._block_pieces(len(signals)))
        return fields.reshape(len(signals), -1)

    def adjoint(self, fields: Array) -> Array:
        stacked = fields.reshape(len(fields), self.modulations, self.length)
        dtype = number_type(self.complex_field, is_single(fields))
        signs = self._slot_signs

        def demodulate(blocks: slice) -> Array:
            part = stacked[:, blocks].astype(dtype)
            _transform(part)
            part = _modulate(part, signs[blocks], part)
            return part[:, 0] if part.shape[1] == 1 else part.sum(axis=1)

        total = summed(demodulate, self._block_pieces(len(fields)), stacked[:, 0].nbytes)
        total *= self.length**-0.5
        return self._as_signals(total[:, self._slots])

    def solve_gram(self, signals: Array) -> Array:
        return signals * (1 / self.modulations)

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        """|H x| is blind to dyadic shifts. Where it takes only a few values, as for a signal with
        a handful of entries, several signals fit the same data."""
        support = np.count_nonzero(np.abs(signal) > 1e-4 * np.abs(signal).max())
        if self.length < 64 or (self.length > 1 << 14 and support > 8):
            return True
        sizes = np.sort(np.abs(self.forward(signal[None])[0][inliers]))
        return bool(np.count_nonzero(np.diff(sizes) > 1e-5 * sizes.max(initial=0)) > 8)

    def held_bytes(self) -> int:
        return 2 * self.rows + 8 * self.columns

    @property
    def has_orthogonal_columns(self) -> bool:
        return True

    def _block_pieces(self, batch: int) -> list[slice]:
        return pieces(self.modulations, 2 * batch * self.length) if batch == 1 else [slice(None)]

    def _checked(self, signs: Array) -> Array:
        if signs.shape[1:] == self.signal_shape:
            signs = signs.reshape(len(signs), -1, order="F" if self.column_major else "C")
        if signs.ndim != 2 or signs.shape[1] not in (self.columns, self.length):
            raise InputError(
                "operator.signs",
                f"The signs have the shape {signs.shape}, but a signal of shape "
                f"{self.signal_shape} needs (k, {self.length}).",
                "Send one row of signs for each modulation, or correct the shape.",
            )
        if (wrong := (signs != 1) & (signs != -1)).any():
            raise InputError(
                "operator.signs",
                f"Signs must be +1 or -1, but one is {signs[wrong][0]}.",
                "If they are stored as 0 and 1, send 2 * signs - 1.",
            )
        padding = ((0, 0), (0, self.length - signs.shape[1]))
        return np.pad(signs.real.astype(np.int8), padding, constant_values=1)

    @cached_property
    def _row_order_slots(self) -> Array:
        """Reordering the rows of H by a linear map of their bits is reordering its input."""
        index = np.arange(self.length)
        if self.ordering == "natural":
            return index
        reversed_bits = np.zeros_like(index)
        for bit in range(self.length.bit_length() - 1):
            reversed_bits = reversed_bits << 1 | index >> bit & 1
        if self.ordering == "dyadic":
            return reversed_bits
        return (reversed_bits ^ reversed_bits << 1) & self.length - 1  # the Gray code, transposed

    @cached_property
    def _slots(self) -> Array | slice:
        """Where each entry of a row-major signal goes in the input of the natural transform."""
        if self.ordering == "natural" and not self.column_major:
            return slice(self.columns)
        positions = np.arange(self.columns).reshape(
            self.signal_shape, order="F" if self.column_major else "C"
        )
        return self._row_order_slots[positions.ravel()]

    @cached_property
    def _slot_signs(self) -> Array:
        if self.ordering == "natural":
            return self.signs
        moved = np.empty_like(self.signs)
        moved[:, self._row_order_slots] = self.signs
        return moved


def _modulate(source: Array, signs: Array, target: Array) -> Array:
    if target.dtype != np.float32 or target.shape[:2] != (1, 1):
        return np.multiply(source, signs, out=target)
    modulate_flat(source[0, 0], signs[0], target[0, 0])
    return target


def _transform(blocks: Array) -> None:
    if blocks.shape[-1] > 1:
        fht(blocks.reshape(-1, blocks.shape[-1], copy=False), num_threads=1)


@kernel
def modulate_flat(source: Array, signs: Array, target: Array) -> None:
    """target = source * signs, on flat arrays. NumPy would first convert the signs."""
    for i in range(len(target)):
        target[i] = source[i] * np.float32(signs[i])
