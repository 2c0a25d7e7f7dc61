"""Arrays of LEDs, and the directions in which the sample sees them. Pairs are (row, column)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.runtime.arrays import Array

_BISECTIONS = 50


@dataclass(frozen=True)
class Leds:
    #: (frames, 2), in metres from the point under the middle of the field.
    places: Array
    #: Through the air, up to any slide.
    distance: float
    slide_thickness: float = 0.0
    slide_index: float = 1.0

    def sines(self, seen_from: Array | float = 0.0) -> Array:
        """Towards each LED from a point of the sample, in air."""
        offsets = self.places - seen_from
        radii = np.linalg.norm(offsets, axis=1, keepdims=True)
        low, high = np.zeros_like(radii), radii / np.hypot(radii, self.distance)
        for _ in range(_BISECTIONS if self.slide_thickness else 0):
            sine = (low + high) / 2
            reach = self.distance * sine / np.sqrt(1 - sine**2)
            reach += self.slide_thickness * sine / np.sqrt(self.slide_index**2 - sine**2)
            low, high = np.where(reach < radii, sine, low), np.where(reach < radii, high, sine)
        return offsets * high / (radii + 1e-300)


def grid(shape: Sequence[int], order: str) -> Array:
    """In pitches from the middle. A spiral begins +column, +row, -column, -column."""
    steps = np.indices(shape).transpose(1, 2, 0)
    if order == "snake":
        steps[1::2] = steps[1::2, ::-1].copy()
    steps = steps.reshape(-1, 2)
    if order == "spiral":
        rows, columns = (steps - (np.array(shape) - 1) // 2).T
        ring = np.maximum(abs(rows), abs(columns))
        # Each turn ends at the corner where both are lowest in row and highest in column.
        angle = (np.arctan2(rows, columns) + np.pi / 4 - 1e-9) % (2 * np.pi)
        steps = steps[np.lexsort([angle, ring])]
    return steps - (np.array(shape) - 1) / 2


def ring(count: int, radius: float, start: float = 0.0) -> Array:
    """From the angle `start`, which runs from +column towards +row."""
    angles = start + 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.sin(angles), np.cos(angles)])


def turned(points: Array, angle: float) -> Array:
    """From +column towards +row."""
    cosine, sine = math.cos(angle), math.sin(angle)
    return points @ np.array([[cosine, -sine], [sine, cosine]])
