"""A microscope with an array of LEDs, from its frames to its picture."""

import math
from dataclasses import dataclass, replace

import numpy as np

from solvers.imaging.fourier import tiles
from solvers.imaging.fourier.field import reconstruct_field
from solvers.imaging.fourier.leds import Leds
from solvers.imaging.fourier.seams import scaled
from solvers.imaging.fourier.stage import MARGIN, View
from solvers.imaging.instrument import Instrument, Picture, Share, Task
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Snapshot

_ENTRIES_AT_ONCE = 1 << 22


@dataclass
class Microscope(Instrument):
    """Frame j is |ifft2(pupil * the sample's spectrum around sines[j] / wavelength)|^2."""

    #: The whole field.
    view: View
    #: Where they are known, each tile sees them in directions of its own.
    leds: Leds | None = None
    tile_size: int | None = None

    def __post_init__(self) -> None:
        view = self.view
        self.signal_shape = tuple(view.upsampling * side for side in view.shape)
        self.measurement_shape = (len(view.sines), *view.shape)
        self.tiles = tiles.tiling(view.shape, self.tile_size)
        self.share_count = len(self.tiles) if len(self.tiles) > 1 else 0

    def memory_bytes(self) -> float:
        view = self.view
        tile = math.prod(span.stop - span.start + 2 * MARGIN for span in self.tiles[0])
        factor = max(view.upsampling, view.lens.needed_upsampling(view.sines) + 1)
        fitting = tile * (6 * self.frames + 200 * factor**2 + 4000)
        return fitting + 1.2 * self.rows + 60 * math.prod(self.signal_shape) + 2e8

    def work_on(self, share: int, task: Task) -> Share:
        tile, view = self.tiles[share], self.view
        box = scaled(tile, view.upsampling)

        def read(chosen: Array) -> Array:
            count = min(len(chosen) * math.prod(view.shape) // _ENTRIES_AT_ONCE + 1, len(chosen))
            some = np.array_split(chosen, count)
            return np.concatenate([task.read(piece)[:, *tile].copy() for piece in some])

        middle = np.array([span.start + span.stop for span in tile]) - view.shape
        support = view.knowledge.support
        own = replace(
            view,
            shape=tuple(span.stop - span.start for span in tile),
            sines=self.leds.sines(middle / 2 * view.lens.pixel_size) if self.leds else view.sines,
            knowledge=replace(view.knowledge, support=None if support is None else support[box]),
            curvature=0,  # the overlaps show it better than one tile can
        )
        start = None if task.start is None or not task.start[box].any() else task.start[box]
        part = replace(task, read=read, start=start, resume=None)
        return tiles.share_of(reconstruct_field(own, part), math.prod(view.shape))

    def reconstruct(self, task: Task) -> Picture:
        if not self.share_count:
            return reconstruct_field(self.view, task)
        found = tiles.stitched(task.shares, self.tiles, self.view.upsampling)
        whole = Snapshot(found.estimate.reshape(1, -1), shape=self.signal_shape)
        task.monitor.note("stitch", 0, 0, lambda: whole)
        return found
