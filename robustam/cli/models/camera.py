"""The flags of a simulated detector, which the simulated instruments share."""

import argparse
from typing import TYPE_CHECKING

from robustam.cli.models.base import Flag, check_ranges

if TYPE_CHECKING:
    from robustam.simulate.detectors import Camera

FLAGS = (
    Flag(
        "faults",
        "the share of dead and hot pixels; cosmic rays and lost frames come with them",
        type=float,
        default=0.0,
    ),
    Flag("beamstop", "its radius, in pixels", type=float, default=0.0),
    Flag("saturated", "the share of readings that are clipped", type=float, default=0.0),
    Flag("gain", "counts for each photon", type=float, default=1.0),
    Flag("read_noise", "in counts", type=float, default=0.0),
)


def camera(options: argparse.Namespace) -> "Camera":
    from robustam.simulate.detectors import Camera

    check_ranges(options, faults=(0, 0.5), beamstop=(0, 1e4), saturated=(0, 1))
    check_ranges(options, gain=(1e-6, 1e6), read_noise=(0, 1e6))
    return Camera(**{flag.name: getattr(options, flag.name) for flag in FLAGS})
