"""fold_slice's pair: NAME_dp.hdf5 with the frames, and NAME_para.hdf5 with all else, in metres."""

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.layouts.base import Layout, Tree, pair
from robustam.schema.units import LENGTH

_FRAMES = "dp"


def _has_positions(tree: Tree) -> bool:
    return "ppX" in tree and "ppY" in tree


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    if path != _FRAMES:
        return False
    if side := tree if _has_positions(tree) else LAYOUT.side_file(tree):
        pixel = side.quantity(LENGTH, "dx")
        decoded.state(
            wavelength=side.quantity(LENGTH, "lambda"), object_pixel_size=pair(pixel, pixel)
        )
        rows, columns = side.lengths("ppY")[0], side.lengths("ppX")[0]
        if rows is not None and columns is not None:
            decoded.hold(positions=np.column_stack([rows.ravel(), columns.ravel()]))
    return True


LAYOUT = Layout(
    "fold_slice",
    lambda tree: _FRAMES in tree or _has_positions(tree),
    lambda tree: [_FRAMES],
    _describe,
    is_side_file=lambda tree: _has_positions(tree) and _FRAMES not in tree,
)
