"""The memory that a large scan takes on its way through the service, in bytes for each pixel.

One iteration is enough here, so the frames are those of a short scan, repeated.
"""

import argparse
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil
from numpy.lib.format import open_memmap

from benchmarks.deployment import Deployment
from robustam.client.session import Client
from robustam.simulate.scans import Recipe, simulated_scan
from solvers.runtime.arrays import Array

_DISTINCT_FRAMES, _LOOK_SECONDS = 100, 0.05


def unmapped_bytes(service: Deployment) -> dict[str, int]:
    """Of the largest process of each kind."""
    api = service.processes("api")
    decoders = [child for process in api for child in process.children(recursive=True)]
    kinds = {"client": [psutil.Process()], "API": api, "decoder": decoders}
    found = dict.fromkeys([*kinds, "worker"], 0)
    for kind, processes in (kinds | {"worker": service.processes("child")}).items():
        for process in processes:
            with suppress(psutil.Error):
                memory = process.memory_info()
                found[kind] = max(found[kind], memory.rss - memory.shared)
    return found


@contextmanager
def reporting(title: str, service: Deployment, pixels: int) -> Iterator[None]:
    before, done = unmapped_bytes(service), threading.Event()
    peaks = dict(before)

    def watch() -> None:
        while not done.wait(_LOOK_SECONDS):
            for kind, size in unmapped_bytes(service).items():
                peaks[kind] = max(peaks[kind], size)

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    yield
    done.set()
    watcher.join()
    growth = (f"{kind} {(peaks[kind] - before[kind]) / pixels:.2f}" for kind in peaks)
    print(f"{title:48}{', '.join(growth)}", flush=True)


def write_frames(folder: Path, frames: Array, repeats: int) -> None:
    shape = (repeats * len(frames), *frames.shape[1:])
    plain = open_memmap(folder / "scan.npy", "w+", frames.dtype, shape)
    with h5py.File(folder / "scan.cxi", "w") as file:
        packed = file.create_dataset(
            "entry_1/data_1/data", shape, frames.dtype, chunks=(1, *shape[1:]), compression="lzf"
        )
        for first in range(0, shape[0], len(frames)):
            plain[first : first + len(frames)] = packed[first : first + len(frames)] = frames


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--side", type=int, default=128)
    options = parser.parse_args(arguments)
    side, repeats = options.side, max(options.frames // _DISTINCT_FRAMES, 1)
    scan = simulated_scan(Recipe(frame=(side, side), frames=_DISTINCT_FRAMES, photons=1e5))
    frames = scan.exposure.readings.astype(np.uint16)
    positions = np.tile(scan.positions, (repeats, 1))
    operator = {"type": "ptychography", "probe": scan.modes[0], "positions": positions}
    corrections = {
        "dark": np.full((side, side), 0.5),
        "bad_pixels": np.eye(side),
        "crop": {"rows": [4, side - 4], "columns": [4, side - 4]},
        "bin": 2,
    }
    cases: list[tuple[str, str, dict[str, Any]]] = [
        ("A .npy file", "scan.npy", {}),
        ("Compressed CXI with dark, mask, crop and bin", "scan.cxi", corrections),
    ]
    pixels = repeats * frames.size
    print(f"{len(positions)} frames of {side} x {side} {frames.dtype}. Growth for each pixel:")
    for title, name, fields in cases:
        with (
            tempfile.TemporaryDirectory() as folder,
            Deployment(Path(folder)) as service,  # anew, for a process keeps memory that it freed
            Client(service.url, "") as client,
        ):
            write_frames(Path(folder), frames, repeats)
            with reporting(title, service, pixels):
                path = Path(folder, name)
                job = client.submit(operator, intensities=path, max_iterations=1, **fields)
                client.result(job["id"])
            with reporting("  Its downloads", service, pixels):
                for wanted in (("outliers", "png"), ("outliers", "tiff"), ("estimate", "hdf5")):
                    client.download(job["id"], *wanted)
