"""One diffraction pattern of an isolated object, in two or three dimensions."""

import argparse
import math

from robustam.cli.models import camera, propagation
from robustam.cli.models.base import Flag, Model, Simulation, check_ranges, write_request
from robustam.errors import InputError

_MOST_READINGS = 1 << 25

_FLAGS = (
    Flag("support_radius", "in place of --support: a disc or a ball, in pixels", type=float),
    *(flag for flag in propagation.FLAGS if flag.name not in ("propagation", "focus_distance")),
)
_SIMULATION_FLAGS = (
    Flag("shape", "of the pattern: two or three sides", nargs="+", type=int, default=[96, 96]),
    Flag(
        "object",
        "a cell and a cluster are non-negative, the others complex",
        choices=("cell", "cluster", "crystal", "phase"),
        default="cell",
    ),
    Flag("oversampling", "the pattern's side over the object's", type=float, default=3.5),
    Flag("photons", "in the whole pattern", type=float, default=1e8),
    *camera.FLAGS,
)


def _write(options: argparse.Namespace) -> list[str]:
    from robustam.simulate.patterns import pattern_problem

    check_ranges(options, shape=(16, 4096), photons=(1, 1e15))
    if len(options.shape) not in (2, 3) or math.prod(options.shape) > _MOST_READINGS:
        mend = f"Give two or three sides, with at most {_MOST_READINGS} pixels in all."
        raise InputError("--shape", f"{options.shape} is no pattern's shape.", mend)
    check_ranges(options, oversampling=(1, min(options.shape) / 4))
    problem = pattern_problem(
        tuple(options.shape),
        options.object,
        photons=options.photons,
        oversampling=options.oversampling,
        camera=camera.camera(options),
        seed=options.seed,
    )
    return write_request(problem.request(), options.output)


MODEL = Model(
    "pattern",
    "single-pattern",
    "one far-field pattern or Bragg rocking curve of an isolated object",
    "--model pattern rocking_curve.npz",
    _FLAGS,
    Simulation(_SIMULATION_FLAGS, _write, "pattern"),
    propagation.prepare,
)
