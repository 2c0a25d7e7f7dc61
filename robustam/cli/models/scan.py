"""Ptychography: a probe that is scanned over the sample."""

import argparse
from typing import Any

from robustam.cli.models import camera, propagation
from robustam.cli.models.base import (
    Flag,
    Model,
    Simulation,
    check_ranges,
    file_flag,
    quantities_flag,
)
from robustam.cli.models.mixing import SHAPE
from robustam.errors import InputError

_YES_OR_NO: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_MOST_READINGS = 1 << 28

_FLAGS = (
    file_flag("positions", "a row and a column for each frame"),
    Flag("positions_unit", "pixel, m, mm, um, nm or angstrom"),
    Flag("position_columns", "names, or numbers from 0", nargs=2, metavar=("ROW", "COLUMN")),
    Flag(
        "raster",
        "in place of positions",
        "raster.shape",
        nargs=2,
        type=int,
        metavar=("ROWS", "COLUMNS"),
    ),
    quantities_flag(
        "step", 'of the raster, such as "50 nm": one, or down and across', "raster.step"
    ),
    Flag(
        "snake",
        "every second row of the raster runs backwards",
        "raster.snake",
        action="store_true",
    ),
    Flag("swap_axes", "the positions give the column first", **_YES_OR_NO),
    Flag("flip_rows", "their rows count upwards", **_YES_OR_NO),
    Flag("flip_columns", "their columns count leftwards", **_YES_OR_NO),
    Flag("refine_positions", "correct the stage's errors, as by default", **_YES_OR_NO),
    file_flag("probe", "one, or a stack of modes; found from the data if left out"),
    Flag("refine_probe", "improve a probe that is given", **_YES_OR_NO),
    Flag("modes", "of the probe: auto, or a number", metavar="N"),
    *propagation.FLAGS,
    SHAPE,
)

_SIMULATION_FLAGS = (
    Flag("frame", "its side, or its rows and columns", nargs="+", type=int, default=[64]),
    Flag("frames", "how many", type=int, default=196),
    Flag("step", "between positions, as a share of the frame", type=float, default=0.09),
    Flag("path", "of the scan", choices=("spiral", "raster"), default="spiral"),
    Flag(
        "probe",
        "its kind",
        choices=("defocused", "focused", "pinhole", "speckle"),
        default="defocused",
    ),
    Flag("near_field", "in place of the far field", action="store_true"),
    Flag("photons", "in a frame", type=float, default=1e6),
    Flag("phase", "the sample's range, in radians", type=float, default=2.0),
    Flag("jitter", "the errors of the positions, in pixels", type=float, default=0.0),
    Flag("modes", "each one's share of the light", nargs="+", type=float, default=[1.0]),
    Flag("flux", "how much it varies between frames, such as 0.1", type=float, default=0.0),
    Flag("background", "its share of the light", type=float, default=0.0),
    *camera.FLAGS,
)


def _write(options: argparse.Namespace) -> list[str]:
    from robustam.simulate.scan_file import write_scan
    from robustam.simulate.scans import Recipe, simulated_scan

    check_ranges(options, frame=(8, 2048), frames=(2, 1e6), step=(0.01, 1), photons=(1, 1e15))
    check_ranges(options, phase=(0, 100), jitter=(0, 100), flux=(0, 1), background=(0, 10))
    check_ranges(options, modes=(1e-6, 1))
    for name, most in (("frame", 2), ("modes", 4)):
        if len(getattr(options, name)) > most:
            raise InputError(f"--{name}", "It has too many values.", f"Give {most} at most.")
    frame = (options.frame[0], options.frame[-1])
    if options.frames * frame[0] * frame[1] > _MOST_READINGS:
        raise InputError("--frames", "The scan is too large.", "Take fewer or smaller frames.")
    plain = {name: getattr(options, name) for name in vars(Recipe()) if name in options}
    special: dict[str, Any] = {
        "frame": frame,
        "modes": tuple(options.modes),
        "camera": camera.camera(options),
    }
    write_scan(options.output, simulated_scan(Recipe(**plain | special), options.seed))
    return [str(options.output)]


MODEL = Model(
    "scan",
    "ptychography",
    "ptychography: a probe scanned over the sample, in the far or the near field",
    "scan.cxi",
    _FLAGS,
    Simulation(_SIMULATION_FLAGS, _write, "scan.cxi"),
    propagation.prepare,
)
