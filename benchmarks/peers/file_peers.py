"""`python file_peers.py PEER FOLDER`, in an environment that has the peer.

It writes FOLDER/scan.npz in the peer's layout, with the peer's own code, and prints the file's
name. Where the peer can read a file of ours, it checks that too.
"""

import sys
from pathlib import Path
from typing import Any

import h5py
import numpy as np

Scan = dict[str, Any]


def cdtools(scan: Scan, folder: Path) -> str:
    import torch
    from cdtools.datasets import Ptycho2DDataset
    from cdtools.tools import initializers, interactions

    def sample_basis(geometry: Any, wavelength: float, shape: tuple[int, ...]) -> Any:
        basis = torch.as_tensor(geometry["basis"], dtype=torch.float64)
        return initializers.exit_wave_geometry(basis, shape, wavelength, geometry["distance"])

    step, frames = scan["detector_pixel"], scan["frames"]
    geometry = {"distance": scan["distance"], "basis": np.array([[0, -step], [-step, 0], [0, 0]])}
    basis = sample_basis(geometry, scan["wavelength"], frames.shape[1:])
    moves = interactions.pixel_to_translations(basis, torch.as_tensor(scan["positions"]))
    Ptycho2DDataset(
        moves,
        frames.astype("f4") + 7,
        wavelength=scan["wavelength"],
        detector_geometry=geometry,
        background=np.full(frames.shape[1:], 7.0),
    ).to_cxi(folder / "cdtools.cxi")

    ours = Ptycho2DDataset.from_cxi(folder / "simulated.cxi")
    np.testing.assert_array_equal(ours.patterns, frames)
    basis = sample_basis(ours.detector_geometry, ours.wavelength, frames.shape[1:])
    places = interactions.translations_to_pixel(basis, ours.translations.double()).numpy()
    np.testing.assert_allclose(places - places.min(axis=0), scan["positions"], atol=1e-3)
    with h5py.File(folder / "result.cxi") as file:
        np.testing.assert_array_equal(file["entry_1/data_1/data"], scan["estimate"])
    return "cdtools.cxi"


def ptylab(scan: Scan, folder: Path) -> str:
    """It has no writer, so its reader is the judge of a file in each of the eight orientations."""
    from PtyLab import ExperimentalData, Params, Reconstruction

    names = []
    for code in range(8):
        frames = scan["frames"][:, :: -1 if code & 2 else 1, :: -1 if code & 1 else 1]
        names.append(f"ptylab_{code}.hdf5")
        with h5py.File(folder / names[-1], "w") as file:
            file.update(
                ptychogram=frames.swapaxes(1, 2) if code & 4 else frames,
                encoder=scan["positions"] * scan["pixel"],
                wavelength=scan["wavelength"],
                dxd=scan["detector_pixel"],
                zo=scan["distance"],
                orientation=code,
            )
        measured = ExperimentalData(folder / names[-1])
        np.testing.assert_array_equal(measured.ptychogram, scan["frames"], f"orientation {code}")
    fit = Reconstruction(measured, Params())
    np.testing.assert_allclose(fit.dxo, scan["pixel"])
    np.testing.assert_allclose(fit.positions - fit.positions.min(axis=0), scan["positions"])
    return " ".join(names)


def ptychodus(scan: Scan, folder: Path) -> str:
    from ptychodus.api import io

    frames, step, pixel = scan["frames"], scan["detector_pixel"], scan["pixel"]
    bad, square = np.zeros(frames.shape[1:], bool), io.PixelGeometry(pixel, pixel)
    patterns = io.AssembledDiffractionData(
        np.arange(len(frames)), frames, io.PixelGeometry(step, step), bad
    )
    io.save_diffraction_data(folder / "diffraction.h5", patterns)
    places = [io.ProbePosition(n, x, y) for n, (y, x) in enumerate(scan["positions"] * pixel)]
    energy = 1.2398419843320026e-6 / scan["wavelength"]
    product = io.Product(
        io.ProductMetadata("scan", "", scan["distance"], energy, 0, 0, 0, 0),
        io.ProbePositionSequence(places),
        io.ProbeSequence(scan["probe"], None, square),
        io.Object(scan["estimate"], square, io.ObjectCenter(0, 0)),
        [],
    )
    io.save_product(folder / "product.h5", product)
    return "diffraction.h5"


def py4dstem(scan: Scan, folder: Path) -> str:
    import py4DSTEM

    side = scan["frames"].shape[1]
    cube = py4DSTEM.DataCube(scan["frames"].reshape(*scan["raster"], side, side))
    cube.calibration.set_R_pixel_size(scan["positions"][1, 1] * scan["pixel"] * 1e10)
    cube.calibration.set_R_pixel_units("A")
    cube.calibration.set_Q_pixel_size(1e-10 / (side * scan["pixel"]))
    cube.calibration.set_Q_pixel_units("A^-1")
    py4DSTEM.save(folder / "py4dstem.h5", cube)
    return "py4dstem.h5"


def nexusformat(scan: Scan, folder: Path) -> str:
    from nexusformat import nexus as nx

    def field(value: Any, units: str) -> Any:
        return nx.NXfield(value, units=units)

    step, (y, x) = field(scan["detector_pixel"] * 1e3, "mm"), scan["positions"].T * scan["pixel"]
    detector = nx.NXdetector(
        data=scan["frames"],
        distance=field(scan["distance"], "m"),
        x_pixel_size=step,
        y_pixel_size=step,
    )
    beam = nx.NXbeam(incident_wavelength=field(scan["wavelength"] * 1e10, "angstrom"))
    sample = nx.NXsample(x=field(x * 1e6, "um"), y=field(y * 1e6, "um"))
    root = nx.NXroot(nx.NXentry(nx.NXinstrument(detector, beam), sample))
    root["entry/data"] = nx.NXdata(nx.NXlink(root["entry/instrument/detector/data"]))
    root["entry/data"].set_default()
    root.save(str(folder / "nexusformat.nxs"))

    shown = nx.nxload(folder / "result.h5").plottable_data
    np.testing.assert_allclose(shown.nxsignal.nxdata, np.angle(scan["estimate"]), atol=1e-6)
    for axis in shown.nxaxes:
        assert axis.nxunits == "m"
        np.testing.assert_allclose(np.diff(axis.nxdata), scan["pixel"])
    return "nexusformat.nxs"


if __name__ == "__main__":
    peers = {peer.__name__: peer for peer in (cdtools, ptylab, ptychodus, py4dstem, nexusformat)}
    folder = Path(sys.argv[2])
    arrays = np.load(folder / "scan.npz")
    scan = {name: values if values.ndim else values.item() for name, values in arrays.items()}
    print(peers[sys.argv[1]](scan, folder))
