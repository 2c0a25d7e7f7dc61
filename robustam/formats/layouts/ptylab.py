"""PtyLab's input files, for conventional and for Fourier ptychography. Lengths are in metres."""

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.layouts.base import Layout, Tree, pair
from robustam.schema.units import LENGTH

_FRAMES = "ptychogram"


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    if path != _FRAMES:
        return False
    pixel, is_fourier = tree.quantity(LENGTH, "dxd"), "zled" in tree
    decoded.state(
        wavelength=tree.quantity(LENGTH, "wavelength"),
        distance=None if is_fourier else tree.quantity(LENGTH, "zo"),
        pixel_size=pair(pixel, pixel),
        probe_diameter=tree.quantity(LENGTH, "entrancePupilDiameter"),
        tilt=tree.number("theta"),
        led_distance=tree.quantity(LENGTH, "zled"),
        magnification=tree.number("magnification"),
        numerical_aperture=tree.number("NA"),
    )
    encoder, unit = tree.lengths("encoder")
    if encoder is not None and encoder.ndim == 2 and 2 in encoder.shape:
        encoder = encoder if encoder.shape[1] == 2 else encoder.T
        decoded.hold(**{"leds" if is_fourier else "positions": encoder})
        decoded.state(positions_unit=None if unit == "m" else unit)
    for name in ("emptyBeam", "spectralDensity"):
        if np.prod(tree.shape(name)) > 1:
            tree.notes.append(f"{name} was not used.")
    if code := int(tree.number("orientation") or 0):
        if code > 7:
            raise ValueError(f"its orientation is {code}, and not one of 0 to 7")
        frames = decoded.values.swapaxes(-1, -2) if code & 4 else decoded.values
        decoded.values = frames[..., :: -1 if code & 2 else 1, :: -1 if code & 1 else 1]
        tree.notes.append(f"The frames were turned as the file's orientation {code} says.")
    return True


LAYOUT = Layout("ptylab", lambda tree: _FRAMES in tree, lambda tree: [_FRAMES], _describe)
