"""The fields of a detector and of a beam, which CXI and NeXus name alike."""

import math
from collections.abc import Sequence

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.layouts.base import Tree, pair
from robustam.schema.units import ENERGY, LENGTH, photon_wavelength

_X_RAYS = (100, 1e6)  # eV
_MOST_JOULES = 1e-9


def add_detector(tree: Tree, detector: str, decoded: Decoded, *, is_raw: bool = True) -> None:
    """The dark frame and the saturation apply only to raw counts."""
    decoded.state(
        distance=tree.quantity(LENGTH, f"{detector}/distance", f"{detector}/detector_distance"),
        pixel_size=pair(*(tree.quantity(LENGTH, f"{detector}/{a}_pixel_size") for a in "yx")),
        beam_center=pair(*(_beam_center(tree, detector, axis) for axis in "yx")),
    )
    if is_raw:
        cutoff = f"{detector}/detectorSpecific/countrate_correction_count_cutoff"
        decoded.state(saturation=tree.number(f"{detector}/saturation_value", cutoff))
        decoded.hold(dark=tree.array(f"{detector}/data_dark"))


def _beam_center(tree: Tree, detector: str, axis: str) -> float | None:
    """In pixels."""
    center = tree.number(path := f"{detector}/beam_center_{axis}")
    if center and (size := LENGTH.size_of(tree.unit(path) or "pixel")):
        pixel = tree.quantity(LENGTH, f"{detector}/{axis}_pixel_size")
        return pixel and center * size / pixel
    return center


def add_beam(
    tree: Tree, wavelengths: Sequence[str], energies: Sequence[str], decoded: Decoded
) -> None:
    wavelength = tree.quantity(LENGTH, *wavelengths)
    for path in energies:
        if wavelength or not (number := tree.number(path)):
            continue
        if tree.unit(path) or number < _MOST_JOULES:
            energy = tree.quantity(ENERGY, path, unit="J")
            wavelength = energy and photon_wavelength(energy)
        elif _X_RAYS[0] <= number <= _X_RAYS[1]:
            tree.notes.append(f"{path} has no unit, and was read as {number:g} eV.")
            wavelength = photon_wavelength(number)
        else:
            tree.notes.append(f"{path} was not used: {number:g} has no unit, and is not joules.")
    decoded.state(wavelength=wavelength)


def add_translation(tree: Tree, paths: Sequence[str], decoded: Decoded) -> None:
    """(x, y, z) or (x, y) for each frame, along the last axis or else the first."""
    frames = math.prod(decoded.values.shape[:-2])
    for path in paths:
        values, unit = tree.lengths(path)
        if values is None or values.ndim < 2:
            continue
        width = values.shape[-1]
        if len(values) in (2, 3) and (
            width not in (2, 3) or values.size // width != frames == width
        ):
            values = np.moveaxis(values, 0, -1)
        if values.shape[-1] in (2, 3):
            values = values.reshape(-1, values.shape[-1])
            decoded.hold(translation=np.pad(values, ((0, 0), (0, 3 - values.shape[1]))))
            decoded.state(positions_unit=None if unit == "m" else unit)
            return
