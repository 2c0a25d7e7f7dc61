"""ptypy's .ptyd: chunks of frames, each with its positions and weights. Energy is in keV."""

import numpy as np

from robustam.formats.base import Decoded, natural_key
from robustam.formats.layouts.base import Layout, Tree, pair, positive
from robustam.schema.units import ENERGY, LENGTH, photon_wavelength
from solvers.runtime.arrays import Array

_FRAMES = "chunks/data"


def _chunks(tree: Tree) -> list[str]:
    return sorted(tree.children("chunks"), key=natural_key)


def _joined(tree: Tree, name: str) -> Array | None:
    parts, size = [], 0
    for chunk in _chunks(tree):
        if (part := tree.array(f"{chunk}/{name}")) is None:
            return None
        parts.append(part)
        tree.files.reading.allow(size := size + part.nbytes)
    return np.concatenate(parts)


def _both(values: Array | None) -> list[float] | None:
    return None if values is None else pair(positive(values.flat[0]), positive(values.flat[-1]))


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    if path != _FRAMES:
        return False
    energy = tree.quantity(ENERGY, "meta/energy", unit="keV")
    decoded.state(
        wavelength=energy and photon_wavelength(energy),
        distance=tree.quantity(LENGTH, "meta/distance"),
        pixel_size=_both(tree.array("meta/psize")),
        beam_center=_both(tree.array("meta/center")),
        propagation="near-field" if tree.text("meta/propagation") == "nearfield" else None,
    )
    positions, weights = _joined(tree, "positions"), _joined(tree, "weights")
    decoded.hold(positions=tree.array("info/positions_scan") if positions is None else positions)
    weights = tree.array("meta/weight2d", "info/weight2d") if weights is None else weights
    if weights is not None:
        bad = weights <= 0
        decoded.hold(mask=bad[0] if bad.ndim == 3 and (bad == bad[0]).all() else bad)
    return True


LAYOUT = Layout(
    "ptypy",
    lambda tree: "meta" in tree and bool(tree.children("chunks")),
    lambda tree: [_FRAMES],
    _describe,
    lambda tree: {_FRAMES: [f"{chunk}/data" for chunk in _chunks(tree)]},
)
