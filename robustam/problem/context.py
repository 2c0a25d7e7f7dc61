"""What the builder of an operator knows of a request, and what it settles."""

from dataclasses import dataclass

from robustam.problem.framing import Framing
from robustam.problem.inputs import Inputs
from robustam.problem.stated import Stated


@dataclass
class Context:
    inputs: Inputs
    stated: Stated
    #: Of one problem's share of the measurements, frames first, once cropped and binned.
    shape: tuple[int, ...]
    framing: Framing
    complex_signal: bool | None
    frame_axis: int | None
    #: Set by the builders.
    probe: str = "known"
    pixel_size: list[float] | None = None

    @property
    def scan_shape(self) -> tuple[int, ...]:
        """The axes that count frames, without those of length 1."""
        return tuple(side for side in self.shape[:-2] if side > 1)
