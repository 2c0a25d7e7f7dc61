"""The arrays of a request, by the name of their field."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from robustam.errors import InputError, TooLargeError
from robustam.formats.base import Decoded
from robustam.schema.request import field_path
from solvers.operators.matrix import FactorCache
from solvers.runtime.arrays import Array

_MOST_ENTRIES_TO_FILL = 1 << 27


@dataclass
class Inputs:
    arrays: dict[str, Decoded]
    factor_cache: FactorCache | None = None
    #: The values of the matrix may be stand-ins: only its shape is to be checked.
    checking: bool = False
    notes: list[str] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def dense(self, name: str, *, real: bool = False) -> Array:
        values = self.arrays[name].values
        if 0 in values.shape:
            raise InputError(
                field_path(name), f"The array is empty: {values.shape}.", "Send its values."
            )
        if sparse.issparse(values):
            if np.prod(values.shape, dtype=float) > _MOST_ENTRIES_TO_FILL:
                raise TooLargeError(
                    field_path(name), "Only a matrix may be this large and sparse.", "Send less."
                )
            values = values.toarray()
        if real and values.dtype.kind == "c":
            if values.imag.any():
                raise InputError(field_path(name), "The values are complex.", "Send real numbers.")
            values = values.real
        return np.asarray(values)
