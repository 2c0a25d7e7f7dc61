"""The flags of a beam and of its way to the detector, which several models share."""

import argparse

from robustam.cli.models.base import Fields, Flag, quantities_flag

_BEAM = {
    "wavelength": 'such as "532 nm"; a bare length is in metres',
    "energy": 'of a photon, such as "8 keV"',
    "voltage": 'for electrons, such as "200 kV"',
}

FLAGS = (
    Flag(
        "propagation",
        "from the sample to the detector",
        "propagation.type",
        choices=("far-field", "fresnel", "angular-spectrum"),
    ),
    *(Flag(name, meaning, f"propagation.{name}") for name, meaning in _BEAM.items()),
    quantities_flag("distance", "from the sample to the detector", "propagation.distance"),
    quantities_flag(
        "pixel_size", "the detector's: one, or of rows and of columns", "propagation.pixel_size"
    ),
    Flag(
        "focus_distance",
        "from the focus to the sample; implies fresnel",
        "propagation.focus_distance",
    ),
    Flag(
        "angular_pixel_size",
        'such as "0.8 mrad", in place of a distance and a pixel size',
        "propagation.angular_pixel_size",
    ),
)


def prepare(options: argparse.Namespace, operator: Fields) -> None:
    """A flag for the beam replaces a template's, in whichever terms that gave it."""
    given, stated = vars(options), operator.get("propagation")
    stated = stated if isinstance(stated, dict) else {}
    if any(map(given.get, _BEAM)):
        for name in _BEAM:
            stated.pop(name, None)
    if given.get("focus_distance"):
        operator["propagation"] = {"type": "fresnel"} | stated
