"""What the builder of an operator knows of a request, and what it settles."""

from dataclasses import dataclass

import numpy as np

from robustam.errors import InputError
from robustam.problem.framing import Framing
from robustam.problem.inputs import Inputs
from robustam.problem.stated import Stated
from solvers.imaging.constraints import Knowledge


@dataclass
class Context:
    inputs: Inputs
    stated: Stated
    #: Of one problem's share of the measurements, frames first, once cropped and binned.
    shape: tuple[int, ...]
    framing: Framing
    complex_signal: bool | None
    frame_axis: int | None
    #: The request names no algorithm of its own.
    is_default: bool = True
    nonnegative: bool = False
    is_batch: bool = False
    #: Set by the builders.
    probe: str = "known"
    pixel_size: list[float] | None = None

    def knowledge(self, shape: tuple[int, ...], column_major: bool = False) -> Knowledge:
        """What the request says of an estimate of this shape, which is flattened in that order."""
        support = None
        if "support" in self.inputs:
            given = self.inputs.dense("support", real=True)
            if np.squeeze(given).shape not in (tuple(n for n in shape if n > 1), (np.prod(shape),)):
                cause = f"The shape {given.shape} is not that of the estimate."
                raise InputError(
                    "support", cause, f"Send {shape}, nonzero where the signal may be."
                )
            if not np.isfinite(given).all() or not given.any():
                raise InputError("support", "It is all zeros, or not finite.", "Correct it.")
            support = given.reshape(shape, order="F" if column_major else "C") != 0
        return Knowledge(self.complex_signal is False, self.nonnegative, support)

    @property
    def scan_shape(self) -> tuple[int, ...]:
        """The axes that count frames, without those of length 1."""
        return tuple(side for side in self.shape[:-2] if side > 1)
