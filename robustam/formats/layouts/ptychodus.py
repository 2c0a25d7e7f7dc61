"""Ptychodus's pair: diffraction.h5 with the frames, and product.h5 with the geometry and probe."""

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.layouts.base import Layout, Tree, pair, positive
from robustam.schema.units import photon_wavelength

_FRAMES = "patterns"


def _is_product(tree: Tree) -> bool:
    return "probe_position_x_m" in tree and "probe_position_y_m" in tree


def _pixel(tree: Tree, path: str, name: str) -> list[float] | None:
    return pair(*(positive(tree.attribute(path, f"{name}_{s}_m")) for s in ("height", "width")))


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    if path != _FRAMES:
        return False
    decoded.state(pixel_size=_pixel(tree, _FRAMES, "detector_pixel"))
    if (bad := tree.array("bad_pixels")) is not None:
        decoded.hold(mask=bad != 0)
    if not (product := tree if _is_product(tree) else LAYOUT.side_file(tree)):
        return True

    def number(name: str) -> float | None:
        return positive(product.attribute("", name))

    energy = number("photon_energy_eV") or number("probe_energy_eV")
    is_near = product.attribute("", "far_field") is not None and not number("far_field")
    decoded.state(
        wavelength=energy and photon_wavelength(energy),
        distance=number("detector_object_distance_m"),
        focus_distance=number("focus_object_distance_m"),
        object_pixel_size=None if _FRAMES in tree else _pixel(product, "probe", "pixel"),
        propagation="near-field" if is_near else None,
    )
    if (probe := product.array("probe")) is not None:  # the first axis counts its variations
        decoded.hold(probe=probe[0] if probe.ndim == 4 else probe)
    positions = np.column_stack([product.array(f"probe_position_{axis}_m") for axis in "yx"])  # type: ignore[misc]
    frames, places = tree.array("indexes"), product.array("probe_position_indexes")
    if frames is not None and places is not None:  # either list may skip points of the scan
        rows = {index: row for row, index in enumerate(places.tolist())}
        if missing := [index for index in frames.tolist() if index not in rows]:
            cause = f"{product.file.name} has no position for {len(missing)} of the frames."
            raise tree.files.reading.error(cause, "Send the frames alone, with their positions.")
        positions = positions[[rows[index] for index in frames.tolist()]]
    decoded.hold(positions=positions)
    return True


LAYOUT = Layout(
    "ptychodus",
    lambda tree: (_FRAMES in tree and "indexes" in tree) or _is_product(tree),
    lambda tree: [_FRAMES],
    _describe,
    is_side_file=lambda tree: _is_product(tree) and _FRAMES not in tree,
)
