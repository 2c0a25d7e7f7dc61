"""CXI 1.6, and NXcxi_ptycho, which keeps its names. Bare numbers are in SI units."""

import re

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.layouts import nexus
from robustam.formats.layouts.base import Layout, Tree
from robustam.formats.layouts.detector import add_beam, add_detector, add_translation

_FRAMES = re.compile(r"(entry_\d+)/(data_(\d+)|instrument_\d+/detector_\d+)/data")
_FIRST_DETECTOR = "instrument_1/detector_1"
#: Invalid, saturated, hot, dead, shadowed, bad, missing and noisy.
_BAD_BITS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x200 | 0x400
#: Has signal, and inside the support.
_GOOD_BITS = 0x1000 | 0x10000


def _recognises(tree: Tree) -> bool:
    return any(
        f"{entry}/{group}" in tree
        for entry in tree.children("")
        if re.fullmatch(r"entry_\d+", entry)
        for group in ("data_1", "instrument_1")
    )


def _main(tree: Tree) -> list[str]:
    if marked := nexus.default_signal(tree):
        return [marked]
    if "entry_2" in tree:
        return []
    places = (f"entry_1/{group}/data" for group in ("data_1", _FIRST_DETECTOR))
    return [path for path in places if path in tree.paths][:1] or nexus.signals(tree)


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    entry = path.partition("/")[0]
    instrument = f"{entry}/instrument_1"
    detectors = [name for name in tree.children(instrument) if tree.is_same(f"{name}/data", path)]
    match = _FRAMES.fullmatch(path)
    if not detectors and not (match and match[3] in (None, "1")) and path not in _main(tree):
        return False
    detector = detectors[0] if detectors else f"{entry}/{_FIRST_DETECTOR}"
    source, beam = f"{instrument}/source_1", f"{instrument}/beam_1"
    # Under NXcxi_ptycho the source's energy is that of the accelerator, so the beam's comes first.
    energies = [f"{beam}/incident_beam_energy", f"{beam}/energy", f"{source}/energy"]
    add_beam(
        tree, [f"{source}/wavelength"], [*energies, f"{instrument}/monochromator_1/energy"], decoded
    )
    is_raw = bool(detectors) or f"{detector}/data" not in tree or _is_copy(tree, detector, decoded)
    add_detector(tree, detector, decoded, is_raw=is_raw)
    basis = tree.array(f"{detector}/basis_vectors")
    if basis is not None and basis.shape in ((2, 3), (3, 2)) and np.isfinite(basis).all():
        decoded.state(basis_vectors=(basis.T if len(basis) == 2 else basis).real.tolist())
    if tree.text(f"{detector}/propagation") == "near-field":  # ours: CXI has no word for it
        decoded.state(propagation="near-field")
    _add_mask(tree, detector, decoded)
    _add_flat(tree, detector, decoded)
    decoded.hold(probe=tree.array(f"{source}/illumination", f"{source}/probe"))
    groups = (f"{entry}/sample_1/geometry_1", f"{entry}/data_1", detector)
    add_translation(tree, [f"{group}/translation" for group in groups], decoded)
    if "translation" not in decoded.extras:
        nexus.add_motors(tree, path, decoded)
    return True


def _is_copy(tree: Tree, detector: str, decoded: Decoded) -> bool:
    """Some writers store the detector's counts twice. Others store corrected ones beside them."""
    node = tree.node(f"{detector}/data")
    return bool(node and getattr(node.item, "dtype", None) == decoded.values.dtype)


def _add_mask(tree: Tree, detector: str, decoded: Decoded) -> None:
    bits = tree.array(f"{detector}/mask")
    if bits is None:
        return nexus.add_mask(tree, detector, decoded)
    bits = bits.real.astype(np.int64)
    bad = bits & _BAD_BITS != 0
    if unknown := np.count_nonzero(bits[~bad] & ~_GOOD_BITS):
        tree.notes.append(f"{unknown} pixels have only mask bits that CXI does not define: kept.")
    decoded.hold(mask=bad)


def _add_flat(tree: Tree, detector: str, decoded: Decoded) -> None:
    """data_white is a frame with no sample: the gain only if the light covers the detector."""
    decoded.hold(flat=tree.array(f"{detector}/qe_mask"))  # from cdtools
    white, dark = tree.array(f"{detector}/data_white"), decoded.extras.get("dark")
    if white is None or white.ndim < 2:
        return
    white = np.median(white.reshape(-1, *white.shape[-2:]), axis=0)
    if dark is not None and dark.shape[-2:] == white.shape:
        white = white - np.median(dark.reshape(-1, *white.shape), axis=0)
    low, high = np.nanpercentile(white, [10, 90])
    if "flat" not in decoded.extras and 0 < high < 2 * low:
        decoded.hold(flat=white)
    else:
        tree.notes.append(f"{detector}/data_white was not used: it is not an even flat field.")


LAYOUT = Layout("cxi", _recognises, _main, _describe)
