"""Runs one peer on one scan, in the peers' own environment, and keeps its image after each epoch.

Usage: scan_peers.py PEER SCAN.npz OUT.npz SECONDS. The peer is told how many modes there are and
whether the positions are wrong. It is warmed up first, and copying images is not timed.
"""

import sys
import tempfile
import time
import types
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

Scan = dict[str, Any]
#: It runs one more epoch, and gives the image.
Epochs = Iterator[Any]
_MARGIN = 12


def first_modes(scan: Scan) -> Any:
    main = scan["probe"]
    y, x = np.indices(main.shape) - len(main) // 2
    modes = np.array([main * g for g in (1, x, y, x * y, x * x - y * y)[: scan["modes"]]])
    shares = np.array([1, 0.05, 0.05, 0.02, 0.02][: len(modes)])
    power = np.median(scan["counts"].sum(axis=(1, 2))) * shares / shares.sum()
    return (modes * (power**0.5 / np.linalg.norm(modes, axis=(1, 2)))[:, None, None]).astype("c8")


def canvas(scan: Scan) -> tuple[Any, tuple[int, ...]]:
    corners = scan["positions"] - scan["positions"].min(axis=0).round() + _MARGIN
    return corners, tuple(int(n) + len(scan["probe"]) + _MARGIN for n in corners.max(axis=0))


def pty_chi(method: str, batch: int, scan: Scan) -> Epochs:
    # It takes one blur from torchvision, which these settings never call.
    sys.modules["torchvision.transforms"] = types.SimpleNamespace(GaussianBlur=None)  # type: ignore[assignment]
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    options = getattr(api, f"{method}Options")()
    options.reconstructor_options.default_device = api.Devices.CPU
    options.reconstructor_options.batch_size = batch
    options.reconstructor_options.random_seed = 1
    options.probe_position_options.optimizable = bool(scan["moves"])
    options.probe_position_options.correction_options.update_magnitude_limit = 0.5
    options.opr_mode_weight_options.optimizable = False
    corners, shape = canvas(scan)
    centres = (corners + len(scan["probe"]) / 2 - np.divide(shape, 2)).astype("f4")
    task = PtychographyTask(
        options,
        diffraction_data=scan["counts"].astype("f4"),
        object_data=np.ones((1, *shape), "c8"),
        probe_data=first_modes(scan)[None] / len(scan["probe"]),
        probe_position_y_px=centres[:, 0],
        probe_position_x_px=centres[:, 1],
    )
    while True:
        task.run(1)
        yield task.get_data_to_cpu("object", as_numpy=True)[0]


def cdtools(rate: float, batch: int, scan: Scan) -> Epochs:
    import torch
    from cdtools import datasets, models, reconstructors, tools

    corners, shape = canvas(scan)
    basis = torch.tensor([[0, -1.0], [-1, 0], [0, 0]])
    detector = {"basis": basis, "distance": 1.0}
    places = tools.interactions.pixel_to_translations(basis, torch.tensor(corners).float())
    data = datasets.Ptycho2DDataset(places, torch.tensor(scan["counts"]).float())
    model = models.FancyPtycho(
        1.0,
        detector,
        basis,
        torch.tensor(first_modes(scan)),
        torch.ones(shape, dtype=torch.complex64),
        translation_offsets=torch.zeros(len(corners), 2) if scan["moves"] else None,
        translation_scale=3,
        background=torch.full(scan["counts"].shape[1:], 1e-3),
    )
    fit = reconstructors.AdamReconstructor(model, data)
    for step, epochs in ((rate, 15), (rate / 3, 15), (rate / 10, 10_000)):
        for _ in fit.optimize(epochs, batch, step, thread=False):
            yield model.obj.detach().numpy()


def ptylab(scan: Scan) -> Epochs:
    import h5py
    import PtyLab

    side, corners = len(scan["probe"]), canvas(scan)[0]
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "scan.hdf5", "w") as file:
            file["ptychogram"] = scan["counts"].astype("f4")
            file["encoder"] = (corners - corners.mean(axis=0).round()) * 1e-6
            file.update(wavelength=1e-9, zo=0.1, dxd=1e-4 / side, entrancePupilDiameter=2e-5)
        _, fit, settings, _, engine = PtyLab.easyInitialize(
            path, PtyLab.Engines.mPIE, dummyMonitor=True
        )
    fit.npsm = int(scan["modes"])
    fit.initializeObjectProbe()
    fit.probe[0, 0, :, 0] = first_modes(scan)
    settings.positionCorrectionSwitch = bool(scan["moves"])
    settings.orthogonalizationSwitch = fit.npsm > 1
    engine.initializeReconstructionParams()
    engine.numIterations = 2
    first = fit.positions.min(axis=0) - _MARGIN
    while True:
        engine.reconstruct()
        yield np.squeeze(fit.object)[max(first[0], 0) :, max(first[1], 0) :]


PEERS: dict[str, Callable[[Scan], Epochs]] = {
    "pty-chi LSQML": partial(pty_chi, "LSQML", 16),
    "pty-chi rPIE": partial(pty_chi, "RPIE", 4),
    "cdtools": partial(cdtools, 0.02, 10),
    "PtyLab mPIE": ptylab,
}


def main(peer: str, source: str, target: str, limit: str) -> None:
    scan = dict(np.load(source))
    next(PEERS[peer](scan | {name: scan[name][:16] for name in ("counts", "positions")}))
    epochs = PEERS[peer](scan)
    seconds, images = [0.0], []
    while seconds[-1] < float(limit):
        began = time.perf_counter()
        image = next(epochs)
        seconds.append(seconds[-1] + time.perf_counter() - began)
        images.append(np.array(image, "c8"))
    np.savez(target, seconds=seconds[1:], images=images)


if __name__ == "__main__":
    main(*sys.argv[1:])
