"""Frames through focus: of a sample, or of a bead whose pupil is wanted."""

import argparse
from typing import TYPE_CHECKING, Any

from robustam.cli.models import camera, propagation
from robustam.cli.models.base import (
    Fields,
    Flag,
    Model,
    Simulation,
    check_ranges,
    quantities_flag,
    write_request,
)
from robustam.errors import InputError

if TYPE_CHECKING:
    from robustam.simulate.focus import SimulatedStack

_YES_OR_NO: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_MOST_READINGS = 1 << 25

_REFINING = (
    Flag("refine_positions", "find the drift of each frame, as by default", **_YES_OR_NO),
    Flag("refine_distances", "correct the places of the planes, as by default", **_YES_OR_NO),
)
_SERIES_FLAGS = (
    quantities_flag("distance", "from the sample, one for each frame", "propagation.distance"),
    *(f for f in propagation.FLAGS if f.name in ("propagation", "wavelength", "energy", "voltage")),
    quantities_flag(
        "pixel_size", "on the sample: one, or of rows and of columns", "propagation.pixel_size"
    ),
    Flag(
        "edges",
        "open where the sample goes on beyond the frames",
        choices=("auto", "open", "periodic"),
    ),
    *_REFINING,
)
_PUPIL_FLAGS = (
    Flag("wavelength", 'in vacuum, such as "520 nm"; a bare length is in metres'),
    Flag("numerical_aperture", "of the objective", type=float),
    Flag("refractive_index", "of the immersion; 1 if left out", type=float),
    quantities_flag("pixel_size", "on the sample: one, or of rows and of columns"),
    quantities_flag("defocus", "one for each frame"),
    Flag("defocus_step", 'in place of --defocus, between even planes, such as "300 nm"'),
    *_REFINING,
)


def _stack_flags(side: int, planes: int) -> tuple[Flag, ...]:
    return (
        Flag("frame", "its side, or its rows and columns", nargs="+", type=int, default=[side]),
        Flag("planes", "how many", type=int, default=planes),
        Flag("drift", "of the frames, in pixels", type=float, default=0.0),
        Flag("flux", "how much it varies between frames, such as 0.1", type=float, default=0.0),
        Flag("lost", "how many frames are dark", type=int, default=0),
    )


_SERIES_SIMULATION = (
    *_stack_flags(96, 7),
    Flag("reach", "the largest distance, in metres", type=float, default=8e-5),
    Flag("distance_error", "as a share of each distance", type=float, default=0.0),
    Flag("photons", "in a pixel", type=float, default=2000),
    Flag("phase", "the sample's range, in radians", type=float, default=1.5),
    Flag(
        "periodic", "the sample repeats, as a plain FFT has it", action="store_true", default=False
    ),
    *camera.FLAGS,
)
_PUPIL_SIMULATION = (
    *_stack_flags(64, 9),
    Flag("reach", "the largest defocus, in metres", type=float, default=1.6e-6),
    Flag("aberration", "in radians rms", type=float, default=0.7),
    Flag("photons", "in a frame", type=float, default=2e5),
    Flag("background", "in a pixel", type=float, default=20),
    *camera.FLAGS,
)


def _recipe(options: argparse.Namespace, *names: str) -> Fields:
    check_ranges(options, frame=(32, 2048), planes=(2, 1000), photons=(1e-3, 1e12), reach=(0, 1))
    check_ranges(options, drift=(0, 20), flux=(0, 1), lost=(0, options.planes - 1))
    frame = (options.frame[0], options.frame[-1])
    if len(options.frame) > 2 or options.planes * frame[0] * frame[1] > _MOST_READINGS:
        mend = f"Give one or two sides, with at most {_MOST_READINGS} pixels in all frames."
        raise InputError("--frame", "The stack is too large.", mend)
    plain = {name: getattr(options, name) for name in ("photons", "drift", "flux", "lost", *names)}
    return plain | {"frame": frame, "camera": camera.camera(options)}


def _written(stack: "SimulatedStack", options: argparse.Namespace) -> list[str]:
    import numpy as np

    words = write_request(stack.request | {"reference": stack.truth}, options.output)
    if stack.zernike is not None:
        np.savetxt(options.output / "zernike.txt", stack.zernike)
    return words


def _write_series(options: argparse.Namespace) -> list[str]:
    import numpy as np

    from robustam.simulate.focus import SeriesRecipe, simulated_series

    check_ranges(options, phase=(0, 100), distance_error=(0, 1))
    recipe = _recipe(options, "phase", "periodic", "distance_error")
    steps = np.linspace(-1, 1, options.planes)  # closer near the focus, so no frequency is missed
    distances = tuple((options.reach * steps * np.abs(steps) ** 0.7).tolist())
    return _written(
        simulated_series(SeriesRecipe(distances=distances, **recipe), options.seed), options
    )


def _write_pupil(options: argparse.Namespace) -> list[str]:
    import numpy as np

    from robustam.simulate.focus import BeadRecipe, simulated_bead

    check_ranges(options, aberration=(0, 20), background=(0, 1e9))
    recipe = _recipe(options, "aberration", "background")
    defocus = tuple(np.linspace(-options.reach, options.reach, options.planes).tolist())
    return _written(simulated_bead(BeadRecipe(defocus=defocus, **recipe), options.seed), options)


def _prepare_series(options: argparse.Namespace, operator: Fields) -> None:
    propagation.prepare(options, operator)
    if any(flag.is_given(options) for flag in _SERIES_FLAGS):
        stated = operator.get("propagation")
        operator["propagation"] = {"type": "angular-spectrum"} | (
            stated if isinstance(stated, dict) else {}
        )


def _prepare_pupil(options: argparse.Namespace, operator: Fields) -> None:
    """A flag for the planes replaces a template's, in whichever terms that gave them."""
    if options.defocus or options.defocus_step:
        for name in ("defocus", "defocus_step"):
            operator.pop(name, None)


SERIES = Model(
    "focus-series",
    "coded-diffraction",
    "images of one sample at several distances, or an in-line hologram",
    "--model focus-series planes.tif --distance -40um 0 30um --wavelength 532nm --pixel-size 1um",
    _SERIES_FLAGS,
    Simulation(_SERIES_SIMULATION, _write_series, "series"),
    _prepare_series,
)
PUPIL = Model(
    "pupil",
    "pupil",
    "a microscope's aberrations, from a bead through focus",
    "--model pupil bead.tif --wavelength 520nm --numerical-aperture 0.85 --pixel-size 130nm "
    "--defocus-step 300nm",
    _PUPIL_FLAGS,
    Simulation(_PUPIL_SIMULATION, _write_pupil, "bead"),
    _prepare_pupil,
)
