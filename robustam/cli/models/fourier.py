"""Fourier ptychography: a microscope whose sample is lit from many directions."""

import argparse
from typing import Any

from robustam.cli.models import camera
from robustam.cli.models.base import (
    Fields,
    Flag,
    Model,
    Simulation,
    check_ranges,
    file_flag,
    one_or_several,
    quantities,
    quantities_flag,
    write_request,
)
from robustam.errors import InputError

_YES_OR_NO: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_MOST_READINGS = 1 << 28


def _rings(texts: list[str]) -> list[Fields]:
    names = ("count", "radius", "start")
    return [dict(zip(names, text.split(":", 2), strict=False)) for text in texts]


_FLAGS = (
    quantities_flag("wavelength", 'such as "532 nm"; a bare length is in metres'),
    Flag("numerical_aperture", "the objective's", type=float),
    quantities_flag("pixel_size", "on the sample; with --magnification, the camera's"),
    Flag("magnification", "from the sample to the camera", type=float),
    file_flag("illumination", "the sines towards each frame's LED, as (row, column)"),
    Flag(
        "leds",
        "or a grid: how many along each side, or its rows and columns",
        "leds.count",
        one_or_several,
        nargs="+",
        type=int,
        metavar="COUNT",
    ),
    quantities_flag("led_pitch", "from one LED of the grid to the next", "leds.pitch"),
    Flag("led_order", "in which they are lit", "leds.order", choices=("raster", "snake", "spiral")),
    quantities_flag("led_radius", "only those so near the grid's middle are lit", "leds.radius"),
    Flag(
        "led_rings",
        "or rings, such as 1:0 8:9mm 12:16mm:15deg",
        "leds.rings",
        _rings,
        nargs="+",
        metavar="COUNT:RADIUS[:START]",
    ),
    quantities_flag("led_distance", "from the LEDs to the slide"),
    Flag("led_offset", "of the array's middle: row, column", "leds.offset", quantities, nargs="+"),
    quantities_flag("led_rotation", 'of the array, such as "3 deg"', "leds.rotation"),
    quantities_flag("slide_thickness", "of glass under the sample", "leds.slide_thickness"),
    Flag("slide_index", "its refractive index, 1.52 unless given", "leds.slide_index", type=float),
    Flag("swap_axes", "the LEDs' rows are the frames' columns", **_YES_OR_NO),
    Flag("flip_rows", "their rows count upwards", **_YES_OR_NO),
    Flag("flip_columns", "their columns count leftwards", **_YES_OR_NO),
    Flag("refine_illumination", "correct the LEDs' directions, as by default", **_YES_OR_NO),
    Flag("upsampling", "the estimate's side over a frame's; chosen if left out", type=int),
    quantities_flag("defocus", "to start from; found from the data if left out"),
    file_flag("pupil", "to start from: complex and centred; found from the data if left out"),
    Flag("refine_pupil", "fit the pupil and the defocus, as by default", **_YES_OR_NO),
    Flag("tile_size", "the largest side of a tile, in pixels of the frames", type=int),
)

_SIMULATION_FLAGS = (
    Flag("frame", "its side, or its rows and columns", nargs="+", type=int, default=[64]),
    Flag("leds", "along each side of the grid", type=int, default=9),
    Flag("step", "between LEDs, over the numerical aperture", type=float, default=0.5),
    Flag("photons", "in a pixel of a bright-field frame", type=float, default=2e4),
    Flag("phase", "the sample's range, in radians", type=float, default=1.5),
    Flag("defocus", "in metres", type=float, default=0.0),
    Flag("aberration", "of the pupil, in radians rms", type=float, default=0.0),
    Flag("rotation", "of the array, in degrees", type=float, default=0.0),
    Flag("jitter", "the errors of the LEDs' places, over their pitch", type=float, default=0.0),
    Flag("flux", "how much their brightness varies, such as 0.1", type=float, default=0.0),
    Flag("exposure", "of dark-field frames, over the others'", type=float, default=1.0),
    Flag("background", "stray light, as a share of the bright field", type=float, default=0.0),
    *camera.FLAGS,
)


def _prepare(options: argparse.Namespace, operator: Fields) -> None:
    """An array holds its own distance."""
    given = vars(options)
    is_array = given.get("leds") or given.get("led_rings") or isinstance(operator.get("leds"), dict)
    if is_array and given.get("led_distance"):
        Flag("distance", "", "leds.distance").fill(operator, " ".join(given["led_distance"]))
        options.led_distance = None


def _write(options: argparse.Namespace) -> list[str]:
    from robustam.simulate.microscopes import Recipe, simulated_microscope

    check_ranges(options, frame=(16, 2048), leds=(2, 41), step=(0.05, 2), photons=(1e-3, 1e12))
    check_ranges(options, phase=(0, 100), defocus=(-1e-2, 1e-2), aberration=(0, 10), flux=(0, 1))
    check_ranges(options, rotation=(-180, 180), jitter=(0, 1), exposure=(1, 1e4), background=(0, 1))
    frame = (options.frame[0], options.frame[-1])
    if len(options.frame) > 2 or options.leds**2 * frame[0] * frame[1] > _MOST_READINGS:
        raise InputError("--frame", "It is too large.", "Give one side or two, and fewer pixels.")
    plain = {name: getattr(options, name) for name in vars(Recipe()) if name in options}
    special: dict[str, Any] = {"frame": frame, "camera": camera.camera(options)}
    simulated = simulated_microscope(Recipe(**plain | special), options.seed)
    return write_request(simulated.request() | {"reference": simulated.sample}, options.output)


MODEL = Model(
    "fourier",
    "fourier-ptychography",
    "Fourier ptychography: a microscope with an array of LEDs",
    "frames.tif --wavelength 532nm --numerical-aperture 0.1 --pixel-size 1.6um --leds 15 "
    "--led-pitch 4mm --led-distance 80mm",
    _FLAGS,
    Simulation(_SIMULATION_FLAGS, _write, "fourier"),
    _prepare,
)
