"""What a CXI file says about its scan: geometry, positions and mask."""

import numpy as np

from robustam.formats.base import Decoded
from robustam.formats.hdf5_links import Files, Node
from solvers.runtime.arrays import Array

_PLANCK_TIMES_LIGHT_SPEED = 1.98644586e-25  # J m
_DETECTOR, _SOURCE = "instrument_1/detector_1", "instrument_1/source_1"
_FRAMES = ("data_1/data", f"{_DETECTOR}/data")
_TRANSLATIONS = (
    "sample_1/geometry_1/translation",
    "data_1/translation",
    f"{_DETECTOR}/translation",
)


def add_scan(decoded: Decoded, files: Files, root: Node, path: str) -> None:
    entry, _, within = path.partition("/")
    if not entry.startswith("entry_") or within not in _FRAMES:
        return

    def read(*paths: str) -> Array | None:
        for path in paths:
            try:
                values = files.read(files.resolve(root, f"{entry}/{path}"))
            except (KeyError, AttributeError):
                continue
            if values.dtype.kind in "biuf" and values.size and np.isfinite(values).all():
                return values
        return None

    def number(path: str) -> float | None:
        values = read(path)
        return float(values.flat[0]) if values is not None and values.flat[0] > 0 else None

    energy = number(f"{_SOURCE}/energy")
    pixel = [number(f"{_DETECTOR}/{axis}_pixel_size") for axis in "yx"]
    basis = read(f"{_DETECTOR}/basis_vectors")
    if basis is not None and basis.shape == (2, 3):
        basis = basis.T
    geometry = {
        "wavelength": number(f"{_SOURCE}/wavelength")
        or (energy and _PLANCK_TIMES_LIGHT_SPEED / energy),
        "distance": number(f"{_DETECTOR}/distance"),
        "pixel_size": pixel if all(pixel) else None,
        "basis_vectors": basis.tolist() if basis is not None and basis.shape == (3, 2) else None,
    }
    decoded.geometry = {name: value for name, value in geometry.items() if value} or None
    if (mask := read(f"{_DETECTOR}/mask")) is not None:
        decoded.extras["mask"] = mask != 0
    translation = read(*_TRANSLATIONS)
    if translation is not None and translation.ndim == 2 and 3 in translation.shape:
        decoded.extras["translation"] = translation if translation.shape[1] == 3 else translation.T
