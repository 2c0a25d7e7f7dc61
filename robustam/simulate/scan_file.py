"""A simulated scan as a CXI file, which holds all that a recovery needs."""

from pathlib import Path

import h5py
import numpy as np

from robustam.schema.units import ENERGY, photon_wavelength
from robustam.simulate.scans import SimulatedScan

FAR_FIELD = {"wavelength": 1e-10, "pixel_size": 75e-6, "distance": 2.0}


def write_scan(path: Path, scan: SimulatedScan) -> None:
    """The truth lies under /simulation, where no recovery looks."""
    frames, geometry = scan.exposure.readings, scan.propagation or FAR_FIELD
    wavelength, pixel, distance = (geometry[name] for name in FAR_FIELD)
    step = pixel if scan.propagation else wavelength * distance / pixel / np.array(frames.shape[1:])
    rows, columns = (scan.positions * step).T
    with h5py.File(path, "w") as file:
        file["cxi_version"] = 160
        entry = file.create_group("entry_1")
        joules = photon_wavelength(1) / wavelength / (ENERGY.size_of("J") or 1)
        entry["instrument_1/source_1/energy"] = joules
        detector = entry.create_group("instrument_1/detector_1")
        detector.update(distance=distance, x_pixel_size=pixel, y_pixel_size=pixel)
        detector.create_dataset("data", data=frames, chunks=(1, *frames.shape[1:]), compression=1)
        if scan.propagation:
            detector["propagation"] = "near-field"
        moves = entry.create_dataset(
            "sample_1/geometry_1/translation", data=np.column_stack([columns, rows, 0 * rows])
        )
        entry["data_1/data"] = h5py.SoftLink(detector["data"].name)
        entry["data_1/translation"] = h5py.SoftLink(moves.name)
        truth = file.create_group("simulation")
        truth.update(sample=scan.sample, modes=scan.modes, positions=scan.true_positions)
