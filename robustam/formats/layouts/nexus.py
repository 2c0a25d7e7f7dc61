"""NeXus, and the master files of Dectris's Eiger, which follow it."""

import math
import re

import numpy as np

from robustam.formats.base import Decoded, natural_key
from robustam.formats.layouts.base import Layout, Tree, as_text, positive
from robustam.formats.layouts.detector import add_beam, add_detector, add_translation
from solvers.runtime.arrays import Array

_NUMBERED = re.compile(r"(.*/data)_\d{6}")
_CONVENTIONAL = "entry/data"
_BAD_BITS = 0xFFFF  # the higher ones are only tags
_MOTOR = r"(?i)(sam|sample|stage|scan|pos|position)?_?{}_?(pos|position|translation)?"


def _signal(tree: Tree, group: str) -> str | None:
    name = tree.label(group, "signal")
    return name and _NUMBERED.sub(r"\1", f"{group}/{name}")


def default_signal(tree: Tree) -> str | None:
    """Where the chain of `default` attributes ends. A lone entry needs none to point to it."""
    entries = [name for name in tree.children("") if tree.label(name, "default")]
    is_lone = len(entries) == 1 and len(_groups(tree, "", "NXentry", "entry")) <= 1
    group = tree.label("", "default") or (entries[0] if is_lone else None)
    for _ in range(8):
        if not group or not (following := tree.label(group, "default")):
            break
        group = f"{group}/{following}"
    if group and not _signal(tree, group):
        marked = [child for child in tree.children(group) if _signal(tree, child)]
        group = marked[0] if len(marked) == 1 else None
    return group and _signal(tree, group.strip("/"))


def signals(tree: Tree) -> list[str]:
    """Marked on their group or, in older files, on themselves."""
    found: dict[object, str] = {}
    for path in tree.paths:
        marked = tree.attribute(path, "signal")
        if marked is not None:
            is_own = as_text(marked) == "1" or positive(marked) == 1
            if signal := path if is_own else _signal(tree, path):
                node = tree.node(signal)
                found.setdefault(node.key if node else signal, signal)
    return list(found.values())


def _main(tree: Tree) -> list[str]:
    marked = default_signal(tree) or _signal(tree, _CONVENTIONAL)
    if marked and (marked in tree.paths or marked in tree or marked in _pieces(tree)):
        return [marked]
    usual = f"{_CONVENTIONAL}/data"
    if usual in tree.paths or usual in _pieces(tree):
        return [usual]
    detectors = [
        f"{detector}/data"
        for entry in _groups(tree, "", "NXentry", "entry")
        for detector in _detectors(tree, entry)
    ]
    return signals(tree) or [path for path in detectors if path in tree]


def _pieces(tree: Tree) -> dict[str, list[str]]:
    wholes: dict[str, list[str]] = {}
    for path in sorted(filter(_NUMBERED.fullmatch, tree.paths), key=natural_key):
        wholes.setdefault(path[:-7], []).append(path)
    return wholes


def _groups(tree: Tree, parent: str, kind: str, name: str) -> list[str]:
    """By their class, or by their usual name where they have none."""
    return [
        path
        for path in tree.children(parent)
        if (found := tree.label(path, "NX_class")) == kind
        or (not found and re.fullmatch(rf"{name}_?\d*", path.rpartition("/")[2]))
    ]


def _detectors(tree: Tree, entry: str) -> list[str]:
    return [
        detector
        for instrument in _groups(tree, entry, "NXinstrument", "instrument")
        for detector in _groups(tree, instrument, "NXdetector", "detector")
    ]


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    entry = path.partition("/")[0]
    detectors = _detectors(tree, entry)
    own = [detector for detector in detectors if tree.is_same(f"{detector}/data", path)]
    is_signal = path == _signal(tree, path.rpartition("/")[0]) or path in _main(tree)
    if not (own or is_signal or _NUMBERED.fullmatch(path)):
        return False
    instruments = _groups(tree, entry, "NXinstrument", "instrument")
    samples = _groups(tree, entry, "NXsample", "sample")
    beams = [
        beam for at in (*samples, *instruments) for beam in _groups(tree, at, "NXbeam", "beam")
    ]
    crystals = [
        group
        for at in instruments
        for group in _groups(tree, at, "NXmonochromator", "monochromator")
    ]
    add_beam(
        tree,
        [f"{beam}/incident_wavelength" for beam in beams] + [f"{c}/wavelength" for c in crystals],
        [f"{beam}/{name}" for beam in beams for name in ("incident_energy", "energy")]
        + [f"{crystal}/energy" for crystal in crystals]
        + [f"{detector}/detectorSpecific/photon_energy" for detector in detectors],
        decoded,
    )
    if own or len(detectors) == 1:
        detector = (own or detectors)[0]
        is_raw = bool(own) or decoded.values.dtype.kind in "iu"
        add_detector(tree, detector, decoded, is_raw=is_raw)
        add_mask(tree, detector, decoded)
        _add_flat(tree, detector, decoded, is_raw)
        add_translation(tree, [f"{detector}/translation"], decoded)
    elif detectors:
        tree.notes.append(f"None of the {len(detectors)} detectors is linked to these frames.")
    if "translation" not in decoded.extras:
        add_motors(tree, path, decoded)
    return True


def add_mask(tree: Tree, detector: str, decoded: Decoded) -> None:
    masks = [
        bits.real.astype(np.int64) & _BAD_BITS != 0
        for path in (*tree.children(detector), f"{detector}/detectorSpecific/pixel_mask")
        if re.search(r"/pixel_mask(_\d+)?$", path) and (bits := tree.array(path)) is not None
    ]
    if masks:
        decoded.hold(mask=np.any([mask for mask in masks if mask.shape == masks[0].shape], axis=0))


def _add_flat(tree: Tree, detector: str, decoded: Decoded, is_raw: bool) -> None:
    """An Eiger stores the factors to multiply by. NeXus itself does not say which way they go."""
    applied = tree.array(
        f"{detector}/flatfield_applied", f"{detector}/flatfield_correction_applied"
    )
    if not is_raw or (applied is not None and applied.all()):
        return
    if (
        applied is not None
        and (factors := tree.array(f"{detector}/detectorSpecific/flatfield")) is not None
    ):
        decoded.hold(flat=np.divide(1, factors, np.zeros(factors.shape), where=factors > 0))
    elif f"{detector}/flatfield" in tree or f"{detector}/detectorSpecific/flatfield" in tree:
        tree.notes.append(
            'The flatfield was not used. If it is a gain to divide by, send it as "flat".'
        )


def add_motors(tree: Tree, path: str, decoded: Decoded) -> None:
    """The sample's x and y: beside the frames, or among its transformations or positioners."""
    entry, data = path.partition("/")[0], path.rpartition("/")[0]
    samples = _groups(tree, entry, "NXsample", "sample")
    chains = [
        g for at in samples for g in _groups(tree, at, "NXtransformations", "transformations")
    ]
    for group in (*chains, *samples, data):
        motors = [
            [
                p
                for p in tree.children(group)
                if re.fullmatch(_MOTOR.format(a), p.rpartition("/")[2])
            ]
            for a in "xy"
        ]
        if any(len(found) != 1 for found in motors):
            continue
        moves = [
            _moves(tree, found[0], direction, data, decoded.values.shape[:-2])
            for found, direction in zip(motors, np.eye(3), strict=False)
        ]
        if moves[0] and moves[1]:
            decoded.hold(translation=moves[0][0] + moves[1][0])
            decoded.state(positions_unit=None if moves[0][1] == "m" else moves[0][1])
            return


def _moves(
    tree: Tree, motor: str, direction: Array, data: str, scan: tuple[int, ...]
) -> tuple[Array, str] | None:
    """One motor's share of each frame's translation."""
    values, unit = tree.lengths(f"{motor}/value" if f"{motor}/value" in tree else motor)
    if values is None or math.prod(scan) < 2:
        return None
    axes = [as_text(axis) for axis in np.ravel(tree.attribute(data, "axes"))]
    name = motor.rpartition("/")[2]
    if name in axes[len(scan) :]:  # it counts the detector's pixels
        return None
    if len(scan) == 2 and values.ndim == 1 and len(values) in scan:
        if name not in axes and scan[0] == scan[1]:
            return None
        axis = axes.index(name) if name in axes else scan.index(len(values))
        values = np.repeat(np.expand_dims(values, 1 - axis), scan[1 - axis], 1 - axis)
    if values.size != math.prod(scan):
        tree.notes.append(f"{motor} was not used: it does not have one value for each frame.")
        return None
    vector = np.ravel(tree.attribute(motor, "vector"))
    is_vector = vector.size == 3 and vector.dtype.kind in "iuf"
    return np.outer(values, vector if is_vector else direction), unit


LAYOUT = Layout("nexus", lambda tree: True, _main, _describe, _pieces)
