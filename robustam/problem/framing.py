"""Cropping and binning of frames, and what they do to a probe."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from robustam.errors import InputError
from robustam.schema.request import RecoverRequest
from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Framing:
    """Of frames of the shape `whole`, `window` is kept, and summed in blocks of the shape `bin`."""

    whole: tuple[int, ...]
    window: tuple[slice, ...] = (slice(None), slice(None))
    bin: tuple[int, ...] = (1, 1)

    @classmethod
    def of(cls, request: RecoverRequest, shape: tuple[int, ...], notes: list[str]) -> "Framing":
        """`shape` is that of one problem, whose last two axes are a frame's."""
        whole, crop = shape[-2:], request.crop
        if not crop and not request.bin:
            return cls(whole)
        spans = (crop.rows, crop.columns) if crop else tuple((0, side) for side in whole)
        if crop and (
            len(whole) < 2 or not all(a < b <= n for (a, b), n in zip(spans, whole, strict=True))
        ):
            cause = f"{spans} does not lie within frames of shape {whole}."
            raise InputError("crop", cause, "Give [first, end) of the rows and of the columns.")
        block = tuple(np.broadcast_to(request.bin or 1, 2).tolist())
        sides = tuple(end - first for first, end in spans)
        if len(whole) < 2 or np.greater(block, sides).any():
            cause = f"Blocks of {block} do not fit in frames of shape {sides}."
            raise InputError("bin", cause, "Bin less, or leave it out.")
        spare = np.mod(sides, block).tolist()
        if any(spare):
            notes.append(f"The last {spare[0]} rows and {spare[1]} columns fill no bin: left out.")
        window = tuple(slice(a, b - rest) for (a, b), rest in zip(spans, spare, strict=True))
        return cls(whole, window, block)

    @property
    def is_binned(self) -> bool:
        return self.bin != (1, 1)

    @property
    def cropped(self) -> tuple[int, ...]:
        return tuple(len(range(n)[part]) for n, part in zip(self.whole, self.window, strict=False))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side // block for side, block in zip(self.cropped, self.bin, strict=False))

    def summed(self, cropped: Array) -> Array:
        """By slices, since NumPy is slow to sum along a short axis."""
        down, across = self.bin
        rows = functools.reduce(np.add, (cropped[..., first::down, :] for first in range(down)))
        return functools.reduce(np.add, (rows[..., first::across] for first in range(across)))

    def near_field_probe(self, probe: Array) -> Array:
        """From the pixels of whole frames to those of the frames that are solved."""
        return self.summed(probe[..., self.window[0], self.window[1]] / np.sqrt(np.prod(self.bin)))

    def far_field_probe(self, probe: Array) -> Array:
        """For centred frames. Cropping them coarsens its pixels; binning narrows its window."""
        spectrum = fft.fftshift(fft.fft2(probe, norm="ortho"), axes=(-2, -1))
        spectrum = spectrum[..., self.window[0], self.window[1]]
        probe = fft.ifft2(fft.ifftshift(spectrum, axes=(-2, -1)), norm="ortho")
        for axis, side, kept, block in zip(
            (-2, -1), self.cropped, self.shape, self.bin, strict=True
        ):
            # The middle of the central bin is not the pixel that held the zero frequency.
            offset = kept // 2 * block + (block - 1) / 2 - side // 2
            middle = np.arange(kept) + (side - kept) // 2
            tilt = np.exp(-2j * np.pi * offset * middle / side)
            probe = probe.take(middle, axis) * (tilt if axis == -1 else tilt[:, None])
        return probe
