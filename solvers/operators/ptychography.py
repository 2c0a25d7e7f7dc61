"""One probe, scanned over overlapping parts of the sample."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solvers.errors import InputError
from solvers.operators.base import Coupling
from solvers.operators.illuminated import IlluminatedOperator, check_illumination
from solvers.operators.propagation import Propagation
from solvers.runtime.arrays import Array

PROBE_AMBIGUITY = (
    "A fitted probe can trade a constant factor, a phase ramp and a shift with the object."
)
_FARTHEST = 1 << 20


class PtychographyOperator(IlluminatedOperator):
    """b[j] = |propagate(probe * x[r : r + h, c : c + w])| with (r, c) = positions[j].

    Parameters
    ----------
    probe : (h, w) array
    positions : (frames, 2) array
        Rounded to whole pixels. An axis with negative positions is shifted to begin at 0.
    shape : tuple, optional
        The shape of the object; by default just large enough for every window.
    """

    coupling = Coupling.IMAGE

    def __init__(
        self,
        probe: Array,
        positions: Array,
        propagation: Propagation,
        *,
        shape: tuple[int, ...] | None = None,
        complex_signal: bool | None = None,
    ) -> None:
        check_illumination(probe, "operator.probe")
        self.probe = np.asarray(probe, dtype=complex)
        self.positions = _whole_pixels(positions)
        needed = tuple(int(side) for side in self.positions.max(axis=0) + probe.shape)
        if shape is not None and (len(shape) != 2 or np.less(shape, needed).any()):
            raise InputError(
                "operator.shape",
                f"The scan reaches {needed}, beyond an object of shape {shape}.",
                "Enlarge the shape, or leave it out.",
            )
        super().__init__(shape or needed, (len(positions),), propagation, complex_signal)

    def with_probe(self, probe: Array) -> "PtychographyOperator":
        return PtychographyOperator(
            probe,
            self.positions,
            self.propagation,
            shape=self.signal_shape,
            complex_signal=self.complex_signal,
        )

    def windows(self, signals: Array, frames: slice) -> Array:
        rows, columns = self.positions[frames].T
        return sliding_window_view(signals, self.probe.shape, axis=(1, 2))[:, rows, columns]

    def exit_waves(self, signals: Array, frames: slice) -> Array:
        waves = self.windows(signals, frames)
        waves *= (self.probe / self.gain).astype(waves.dtype)
        return waves

    def collect(self, waves: Array, frames: slice) -> Array:
        waves *= (self.probe / self.gain).conj().astype(waves.dtype)
        return self._overlay(waves, frames)

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        return self._overlaps

    def held_bytes(self) -> int:
        return 8 * self.columns * (3 + 2 * self._most_pieces)

    @property
    def _most_pieces(self) -> int:
        """Each piece collects into an object of its own."""
        return int(np.clip(self.rows // self.columns, 2, 16))

    @cached_property
    def _overlaps(self) -> bool:
        """Whether bright parts of the windows overlap at all: else each has a phase of its own."""
        bright = np.abs(self.probe) > 0.02 * np.abs(self.probe).max()
        stack = np.broadcast_to(bright.astype(float), (1, self.frames, *bright.shape))
        return bool(self._overlay(stack, slice(None)).max() > 1)

    def _overlay(self, waves: Array, frames: slice) -> Array:
        total = np.zeros((len(waves), *self.signal_shape), waves.dtype)
        height, width = self.probe.shape
        for index, (row, column) in enumerate(self.positions[frames].tolist()):
            total[:, row : row + height, column : column + width] += waves[:, index]
        return total

    def _light(self) -> Array:
        power = np.abs(self.probe) ** 2
        return self._overlay(np.broadcast_to(power, (1, self.frames, *power.shape)), slice(None))


def _whole_pixels(positions: Array) -> Array:
    field = "operator.positions"
    if positions.ndim != 2 or positions.shape[1] != 2 or positions.dtype.kind == "c":
        raise InputError(
            field,
            f"The positions have the shape {positions.shape} and type {positions.dtype}.",
            "Send one real (row, column) pair for each frame.",
        )
    if not (np.abs(positions.astype(float)) < _FARTHEST).all():
        raise InputError(
            field,
            f"A position is not finite, or lies beyond {_FARTHEST} pixels.",
            "Give each window's corner in object pixels.",
        )
    pixels = np.rint(positions.astype(float) - np.minimum(positions.min(axis=0), 0)).astype(np.intp)
    if (pixels == pixels[0]).all():
        raise InputError(
            field,
            "All positions fall on one pixel, and a single pattern with no modulation is outside "
            "this method.",
            "If they are in metres, divide them by the size of an object pixel.",
        )
    return pixels
