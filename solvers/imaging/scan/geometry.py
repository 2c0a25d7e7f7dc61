"""One account of how a scan was taken, as the request gives it or as the data suggest it."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from solvers.imaging.optics import Optics
from solvers.operators.propagation import FarField, NearField, Propagation
from solvers.runtime.arrays import Array

_ORIENTATION_FIELDS = ("swap_axes", "flip_rows", "flip_columns")
#: The eight ways to swap and negate the axes, simplest first.
ORIENTATIONS = [
    np.diag(np.where(flips, -1, 1)) @ np.eye(2)[:: -1 if swap else 1]
    for swap, *flips in sorted(itertools.product((False, True), repeat=3), key=sum)
]
_SMALL_TURN = 3.0  # degrees, which the fit of the positions takes up by itself


@dataclass(frozen=True)
class Beamline:
    """In metres. It is known only where the positions were given as lengths."""

    wavelength: float
    distance: float
    #: Of a frame's pixel, on the detector.
    pixel_size: tuple[float, float]


@dataclass(frozen=True)
class Change:
    """A departure from the request."""

    #: The part of the request, as in its field `find`.
    aspect: str
    #: What to do to the request, as in "set focus_distance to 3.65 mm".
    words: str
    found: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Geometry:
    #: Corners of the windows, in the sample's pixels.
    positions: Array
    propagation: Propagation
    pixel_size: list[float] | None
    #: Where the beam meets the detector, in the far field.
    centre: Array | None = None
    changes: tuple[Change, ...] = ()

    @property
    def is_far(self) -> bool:
        return isinstance(self.propagation, FarField)

    @property
    def optics(self) -> Optics:
        if self.centre is None:
            return Optics.of(self.propagation)
        return Optics.far_field(
            self.propagation.shape, self.propagation.detector_shape, self.centre
        )

    def changed(self, change: Change, **parts: Any) -> Self:
        return replace(self, changes=(*self.changes, change), **parts)

    def turned(self, turn: Array) -> Self:
        """With the positions rotated or reflected, as lengths."""
        square = max(ORIENTATIONS, key=lambda orientation: np.vdot(orientation, turn))
        rest = turn @ square.T
        angle = float(np.degrees(np.arctan2(rest[1, 0], rest[0, 0])))
        flags = (bool(square[0, 0] == 0), *(square.sum(axis=1) < 0).tolist())
        steps = list(itertools.compress(_ORIENTATION_FIELDS, flags))
        found: dict[str, Any] = dict(zip(_ORIENTATION_FIELDS, flags, strict=True))
        if abs(angle) > _SMALL_TURN:
            steps, found = (
                [*steps, f"a rotation by {angle:.1f} degrees"],
                found | {"rotation": angle},
            )
        else:
            turn = square
        if not steps:
            return self
        pixel = np.array(self.pixel_size or (1, 1))
        positions = (self.positions * pixel) @ turn.T / pixel
        keeps_origin = (turn >= 0).all(axis=1) & (abs(angle) <= _SMALL_TURN)
        change = Change("orientation", f"apply {' and then '.join(steps)} to the positions", found)
        return self.changed(change, positions=positions - ~keeps_origin * positions.min(axis=0))

    def scaled(self, factor: float) -> Self:
        words = (
            f"multiply the positions by {factor:.3g}, or correct the unit, pixel size, binning, "
            "distance or wavelength that they follow from"
        )
        return self.changed(Change("scale", words), positions=self.positions * factor)

    def magnified(self, factor: float, beamline: Beamline) -> Self | None:
        """In the near field of a focus, such that the first axis has `factor` times the pixels."""
        assert self.pixel_size is not None
        magnification = factor * beamline.pixel_size[0] / self.pixel_size[0]
        if magnification < 0.9:
            return None
        has_focus = magnification > 1.03
        magnification = magnification if has_focus else 1.0
        pixel = np.divide(beamline.pixel_size, magnification)
        paraxial = getattr(self.propagation, "paraxial", True)
        near = NearField(
            self.propagation.detector_shape,
            beamline.wavelength,
            pixel.tolist(),
            [beamline.distance / magnification],
            paraxial,
        )
        parts = {
            "positions": self.positions * self.pixel_size / pixel,
            "pixel_size": pixel.tolist(),
        }
        changed = replace(self, propagation=near, centre=None, **parts)
        if self.is_far:
            change = Change(
                "propagation", 'set the propagation to "fresnel"', {"propagation": "fresnel"}
            )
            kept = tuple(change for change in self.changes if change.aspect != "centered")
            changed = replace(changed, changes=(*kept, change))
        focus = beamline.distance / (magnification - 1) if has_focus else None
        words = f"set focus_distance to {1e3 * focus:.3g} mm" if focus else "give no focus_distance"
        return changed.changed(Change("focus_distance", words, {"focus_distance": focus}))
