"""Any object with SciPy's LinearOperator interface, such as those of PyLops."""

from typing import Any

import numpy as np

from solvers.errors import InputError
from solvers.operators.base import Operator
from solvers.operators.matrix import MatrixOperator, signal_shape_of
from solvers.runtime.arrays import Array, gaussian, number_type

_MOST_ENTRIES_TO_TABULATE = 1 << 22


class WrappedOperator(Operator):
    """b = |matvec(x)|, with least squares by conjugate gradients."""

    def __init__(
        self, linear: Any, shape: tuple[int, ...] | None = None, complex_signal: bool | None = None
    ) -> None:
        super().__init__(
            signal_shape_of(tuple(map(int, linear.shape)), shape),
            (int(linear.shape[0]),),
            complex_rows=np.dtype(linear.dtype).kind == "c",
            complex_signal=complex_signal,
        )
        self.linear = linear

    def forward(self, signals: Array, single: bool = False) -> Array:
        fields = [self._apply(self.linear.matvec, signal) for signal in signals]
        return np.array(fields, number_type(self.complex_field, single))

    def adjoint(self, fields: Array) -> Array:
        return self._as_signals(np.array([self._apply(self.linear.rmatvec, z) for z in fields]))

    def _apply(self, function: Any, vector: Array) -> Array:
        if vector.dtype.kind == "c" and not self.complex_rows:
            return self._apply(function, vector.real) + 1j * self._apply(function, vector.imag)
        return np.ravel(function(vector.astype(number_type(self.complex_rows))))


def from_linear_operator(
    linear: Any, shape: tuple[int, ...] | None = None, complex_signal: bool | None = None
) -> Operator:
    """Tabulate a small operator, which can then be factored. Check the adjoint of a large one."""
    wrapped = WrappedOperator(linear, shape, complex_signal)
    if (
        wrapped.rows * wrapped.columns <= _MOST_ENTRIES_TO_TABULATE
        and wrapped.rows >= wrapped.columns
    ):
        matrix = WrappedOperator(linear).dense()
        return MatrixOperator(matrix, shape=shape, complex_signal=complex_signal)
    random = np.random.default_rng(0)
    signal = gaussian(random, (1, wrapped.columns), wrapped.complex_signal)
    field = wrapped.forward(signal)
    try:
        mismatch = abs(
            np.vdot(signal, wrapped.adjoint(field)).real / np.vdot(field, field).real - 1
        )
    except NotImplementedError:
        mismatch = np.float64(np.inf)
    if not mismatch < 1e-3:
        raise InputError(
            "operator",
            "Its rmatvec is missing, or is not the adjoint of its matvec.",
            "Define rmatvec as the conjugate transpose.",
        )
    return wrapped
