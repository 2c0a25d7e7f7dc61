"""EMD: Berkeley's, which py4DSTEM writes, and the images in that of Velox."""

import re

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.layouts.base import Layout, Tree, as_text, positive
from robustam.formats.measurement import add_axes
from robustam.schema.units import electron_wavelength


def _main(tree: Tree) -> list[str]:
    arrays = [
        f"{path}/data"
        for path in tree.paths
        if (kind := tree.attribute(path, "emd_group_type")) is not None
        and (as_text(kind) in ("array", "1") or positive(kind) == 1)
    ]
    images = [f"{image}/Data" for image in tree.children("Data/Image")]
    return [path for path in arrays if len(tree.shape(path)) == 4] or arrays or images


def _recognises(tree: Tree) -> bool:
    return "Data/Image" in tree or any(
        tree.attribute(path, name) is not None
        for path in ("", *tree.children("")[:8])
        for name in ("version_major", "emd_group_type")
    )


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    group = path.rpartition("/")[0]
    if not path.endswith("/data") or decoded.values.ndim != 4:
        return False
    first = 0 if f"{group}/dim0" in tree else 1
    steps = []
    for axis in (f"{group}/dim{first + index}" for index in range(4)):
        ticks = tree.array(axis)
        step = np.diff(ticks.real.ravel()[:2].astype(float)) if ticks is not None else ()
        # Early files write [n_m] for nm.
        steps.append((positive(step), re.sub(r"[\[\]_]", "", tree.unit(axis) or "")))
    add_axes(decoded, steps)
    calibration = f"{path.partition('/')[0]}/metadatabundle/calibration"
    rotation = tree.array(f"{calibration}/QR_rotation")
    volts = positive(tree.attribute("microscope", "voltage"))
    decoded.state(
        wavelength=electron_wavelength(volts) if volts and volts >= 1000 else None,
        scan_rotation=None
        if rotation is None or not np.isfinite(rotation).all()
        else float(rotation.flat[0]),
        scan_flip="set" if tree.number(f"{calibration}/QR_flip") else None,
    )
    return True


LAYOUT = Layout("emd", _recognises, _main, _describe)
