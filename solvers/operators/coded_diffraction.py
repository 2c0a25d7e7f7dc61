"""The whole sample behind a series of masks, or at a series of distances."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from solvers.errors import InputError
from solvers.operators.base import Coupling
from solvers.operators.illuminated import IlluminatedOperator, check_illumination
from solvers.operators.propagation import FarField, NearField, Propagation
from solvers.runtime.arrays import TINY, Array, is_single

_MOST_ENTRIES_TO_COPY = 1 << 22
# A smooth mask scatters no light to the rim of the detector, and a coarse one little.
_SMOOTH, _COARSE = 0.8, 0.4


class CodedDiffractionOperator(IlluminatedOperator):
    """b[k] = |propagate(masks[k] * x)|.

    Parameters
    ----------
    masks : (k, *shape) array or None
        Real or complex. None means an open aperture.
    paired : bool
        With as many distances as masks, use each mask at its own distance, not at all of them.
    """

    def __init__(
        self,
        masks: Array | None,
        propagation: Propagation,
        *,
        paired: bool = False,
        complex_signal: bool | None = None,
    ) -> None:
        shape, planes = propagation.shape, propagation.planes
        self.masks = np.broadcast_to(1.0, (1, *shape)) if masks is None else np.asarray(masks)
        count = len(self.masks)
        stack = (count, planes) if min(count, planes) > 1 and not paired else (max(count, planes),)
        super().__init__(shape, stack, propagation, complex_signal)
        self._mask_of_frame = np.arange(self.frames) // (self.frames // count)
        check_illumination(self.masks, "operator.masks")
        self._varies = any((mask != self.masks[0]).any() for mask in self.masks[1:]) or (
            isinstance(propagation, NearField) and len(set(propagation.distances)) > 1
        )
        if not self._varies and (self.masks[0] == self.masks.flat[0]).all():
            raise InputError(
                "operator.masks",
                "A single diffraction pattern with no modulation is outside this model: "
                "it needs a support constraint, as in HIO.",
                'For an isolated object, use the type "single-pattern". Or send patterns for '
                "several masks, distances or scan positions.",
            )

    @cached_property
    def coupling(self) -> Coupling:
        mask, is_far = self.masks[-1], isinstance(self.propagation, FarField)
        if not (len(self.masks) > 1 and self._varies and _likeness(mask) < _SMOOTH):
            return Coupling.SPARSE if is_far else Coupling.IMAGE
        is_coarse = is_far and _likeness(mask, about_mean=True) > _COARSE
        return Coupling.UNEVEN if is_coarse else Coupling.FULL

    def exit_waves(self, signals: Array, frames: slice) -> Array:
        return self._masks_like(signals, frames) * signals[:, None]

    def collect(self, waves: Array, frames: slice) -> Array:
        np.conjugate(waves, out=waves)  # rather than a copy of the masks
        waves *= self._masks_like(waves, frames)
        total = waves[:, 0] if waves.shape[1] == 1 else waves.sum(axis=1)
        return np.conjugate(total, out=total)

    def is_pinned_by(self, inliers: Array, signal: Array) -> bool:
        """One pattern cannot tell a complex exit wave from its twin image."""
        return self._varies or not self.complex_signal

    def held_bytes(self) -> int:
        return self.masks.nbytes + 8 * self.masks.size + 48 * self.columns * self.propagation.planes

    def _masks_like(self, values: Array, frames: slice) -> Array:
        chosen = frames if len(self.masks) == self.frames else self._mask_of_frame[frames]
        if is_single(values) and self.masks.size <= _MOST_ENTRIES_TO_COPY:
            return self._single_masks[chosen]
        return self._scaled(self.masks[chosen], values.dtype)

    @cached_property
    def _single_masks(self) -> Array:
        return self._scaled(self.masks, np.complex64)

    def _scaled(self, masks: Array, dtype: DTypeLike) -> Array:
        scaled = np.empty(masks.shape, dtype)
        return np.multiply(masks, np.float64(1 / self.gain), out=scaled, casting="same_kind")

    def _light(self) -> Array:
        light = np.zeros(self.signal_shape)
        for mask in self.masks:
            light += np.square(mask.real, dtype=float) + np.square(mask.imag, dtype=float)
        return light * (self.frames // len(self.masks))


def _likeness(mask: Array, about_mean: bool = False) -> float:
    """The correlation of neighbouring pixels; 1 for a constant."""
    values = mask.ravel()[: 1 << 15].astype(complex)
    values -= about_mean * values.mean()
    return (abs(np.vdot(values[:-1], values[1:])) + TINY) / (np.vdot(values, values).real + TINY)
