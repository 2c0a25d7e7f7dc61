"""PtyLab's Fourier ptychography: ptylab_fourier.py FILE.hdf5 ITERATIONS [SETTING ...].

SETTING.npz, beside the file, gets the image, pupil and CPU time after more and more iterations.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import PtyLab
from PtyLab import Engines
from PtyLab.utils.utils import fft2c

_EXAMPLE = {"betaProbe_m": 0.25, "betaObject_m": 0.25, "momentum_method": "NADAM"}
#: The engine, its own attributes, and those of PtyLab's parameters.
SETTINGS: dict[str, Any] = {
    "qNewton": (Engines.qNewton, {}, {}),
    "qNewton, denoising": (Engines.qNewton, {}, {"adaptiveDenoisingSwitch": True}),
    "qNewton, short steps": (Engines.qNewton, {"betaObject": 0.3, "betaProbe": 0.3}, {}),
    "mqNewton": (Engines.mqNewton, _EXAMPLE, {}),
    "mqNewton, positions": (Engines.mqNewton, _EXAMPLE, {"positionCorrectionSwitch": True}),
    "mPIE": (Engines.mPIE, {}, {}),
}


def run(path: str, iterations: int, setting: str) -> dict[str, Any]:
    kind, attributes, switches = SETTINGS[setting]
    marks = {round(iterations * 0.7**step) for step in range(10)}
    np.random.seed(0)
    began = time.process_time()
    _, state, parameters, _, engine, _ = PtyLab.easyInitialize(path, kind, "FPM", dummyMonitor=True)
    vars(engine).update(attributes, numIterations=iterations)
    vars(parameters).update(switches)
    kept: dict[str, Any] = {"spectra": [], "pupils": [], "iterations": [], "seconds": []}

    def keep(loop: int, force: bool = False) -> None:
        if loop + 1 in marks:
            values = (
                state.object.copy(),
                state.probe.copy(),
                loop + 1,
                time.process_time() - began,
            )
            for column, value in zip(kept.values(), values, strict=True):
                column.append(np.squeeze(value))

    engine.showReconstruction = keep
    try:
        engine.reconstruct()
    except ValueError:  # its corrected positions can leave the spectrum; what came before counts
        if not (switches.get("positionCorrectionSwitch") and kept["spectra"]):
            raise
    # Its transform from the pupil to the camera is a forward one, so its frequencies run backwards.
    kept["pupils"] = np.roll(np.array(kept["pupils"])[:, ::-1, ::-1], 1, axis=(1, 2))
    kept["images"] = fft2c(np.array(kept.pop("spectra"))).astype(np.complex64)
    return kept


path, iterations, *chosen = sys.argv[1:]
for setting in chosen or SETTINGS:
    np.savez(Path(path).with_name(setting), **run(path, int(iterations), setting))
