"""How reading time grows, and whether peers' own files give the same image."""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import tifffile
from astropy.io import fits
from scipy.io import savemat

import robustam
from robustam.formats.base import Reading, Upload
from robustam.formats.read import read_array
from robustam.schema.fields import ReadOptions
from robustam.settings import Limits
from robustam.simulate.scan_file import FAR_FIELD, write_scan
from robustam.simulate.scans import Recipe, simulated_scan
from solvers.runtime.arrays import Array, distance

PEERS = ("cdtools", "ptylab", "ptychodus", "py4dstem", "nexusformat")
_COUNTS = (400, 4000)


def _virtual(path: Path, frames: Array, is_apart: bool = False) -> None:
    with h5py.File(path, "w") as file:
        layout = h5py.VirtualLayout(frames.shape, frames.dtype)
        whole = h5py.VirtualSource(file.create_dataset("all", data=frames))
        for index, frame in enumerate(frames):
            own = is_apart and h5py.VirtualSource(file.create_dataset(f"{index}", data=frame))
            layout[index] = own or whole[index]
        file.create_virtual_dataset("entry/data/data", layout)


def _chunks(path: Path, frames: Array, name: str) -> None:
    with h5py.File(path, "w") as file:
        file["meta/energy"] = 8
        for index, frame in enumerate(frames):
            file[name.format(index)] = frame[None]


def _compressed(path: Path, frames: Array) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", data=frames, chunks=(1, *frames.shape[1:]), compression=1)


def _tiff_series(path: Path, frames: Array) -> None:
    with tifffile.TiffWriter(path) as writer:
        for frame in frames:
            writer.write(frame)


def _cell(path: Path, frames: Array) -> None:
    cell = np.empty((1, len(frames)), object)
    cell[0] = list(frames)
    savemat(path, {"frames": cell}, appendmat=False)


def _mib(path: Path, frames: Array) -> None:
    header = f"MQ1,000001,00384,01,{frames.shape[2]:04},{frames.shape[1]:04},U16,".encode()
    path.write_bytes(b"".join(header.ljust(384) + f.astype(">u2").tobytes() for f in frames))


def _folder(path: Path, frames: Array) -> None:
    path.mkdir()
    for index, frame in enumerate(frames):
        tifffile.imwrite(path / f"frame_{index}.tif", frame)


_WRITERS: dict[str, Callable[[Path, Array], object]] = {
    "HDF5, compressed chunks": _compressed,
    "HDF5, mappings to one source": _virtual,
    "HDF5, a source for each mapping": partial(_virtual, is_apart=True),
    "Eiger, numbered datasets": partial(_chunks, name="entry/data/data_{:06}"),
    "ptypy, chunks": partial(_chunks, name="chunks/{}/data"),
    "TIFF, series": _tiff_series,
    "TIFF, files": _folder,
    "MATLAB, cell": _cell,
    "MIB": _mib,
    "MRC": mrcfile.write,
    "FITS": fits.writeto,
}


def _reading_seconds(write: Callable[[Path, Array], object], count: int) -> float:
    frames = np.random.default_rng(0).integers(0, 999, (count, 32, 32), np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "frames"), frames)
        uploads = [Upload(file, file.name) for file in robustam.File(path).files("file")]
        times = []
        for _ in range(2):
            began = time.process_time()
            found = read_array(uploads, Reading("file", ReadOptions(), Limits(), Path(folder)))
            times.append(time.process_time() - began)
        np.testing.assert_array_equal(found.values, frames)
    return min(times)


def reading(only: str) -> None:
    print(f"CPU seconds for {_COUNTS} frames of 32 x 32, each a piece of its own")
    for name, write in _WRITERS.items():
        if not name.startswith(only):
            continue
        few, many = (_reading_seconds(write, count) for count in _COUNTS)
        print(f"{name:32} {few:6.3f} {many:6.3f} {many / few:5.1f} times", flush=True)


def peers(names: list[str]) -> None:
    scan = simulated_scan(Recipe(frame=(32, 32), frames=42, step=0.125, path="raster"))
    frames, probe = scan.exposure.readings, scan.modes[0]
    wavelength, step, far = (FAR_FIELD[name] for name in ("wavelength", "pixel_size", "distance"))
    solve = partial(robustam.recover, refine=False, max_iterations=20)
    operator = {"probe": probe, "refine_probe": False}
    plain = solve(
        operator | {"positions": scan.positions, "propagation": FAR_FIELD}, intensities=frames
    )
    assert plain.pixel_size
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scan(folder / "simulated.cxi", scan)
        plain.save(folder / "result.h5")
        plain.save(folder / "result.cxi")
        np.savez(
            folder / "scan.npz",
            frames=frames,
            probe=probe,
            positions=scan.positions,
            raster=(7, 6),
            wavelength=wavelength,
            detector_pixel=step,
            distance=far,
            pixel=plain.pixel_size[0],
            estimate=plain.estimate,
        )
        for peer in names:
            runner = Path(__file__).parent / "peers/file_peers.py"
            command = [os.environ["PEERS_PYTHON"], str(runner), peer, name]
            printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
            for file in printed.splitlines()[-1].split():
                result = solve(operator, intensities=folder / file)
                assert result.pixel_size
                error = distance(result.estimate.reshape(1, -1), plain.estimate.reshape(1, -1))[0]
                ratio = result.pixel_size[0] / plain.pixel_size[0]
                print(f"{file:18} the image differs by {error:.0e}; pixel size x {ratio:.6f}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("./run benchmark files", description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="in place of the reading times")
    parser.add_argument("--only", default="", metavar="FORMAT", help="such as TIFF")
    options = parser.parse_args(arguments)
    if not options.peers:
        return reading(options.only)
    if "PEERS_PYTHON" not in os.environ:
        parser.error("Set PEERS_PYTHON to a Python that has them.")
    return peers(options.peers)
