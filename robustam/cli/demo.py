"""`robustam demo`: flawed data, recovered through the real API and a real worker."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from robustam.client.session import Client
from robustam.errors import InputError
from robustam.result.figure import DOTS_PER_INCH
from robustam.result.record import Result
from robustam.server.temporary import temporary_service
from robustam.simulate import simulated_request
from robustam.simulate.detectors import Camera, image_error
from robustam.simulate.least_squares import rpie
from robustam.simulate.scans import Recipe, SimulatedScan, simulated_scan

_SIDE, _MODULATIONS, _CORRUPTED = 256, 8, 0.25
_RECIPE = Recipe(path="raster", frames=256, jitter=1.0, flux=0.05, camera=Camera(faults=0.02))
_FLAWS = "dead and hot pixels, cosmic rays, lost frames, a beam that flickers and a stage that errs"
_PLAIN_PASSES = 40


def demo(picture: Path) -> bool:
    if not picture.parent.is_dir() or picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(
            "--output", f"{picture} cannot be written.", "Name a .png in a folder that exists."
        )
    request = simulated_request("hadamard", _SIDE, _MODULATIONS, _CORRUPTED, "shuffle", 0, False, 7)
    scan = simulated_scan(_RECIPE)
    _say("Starting the API, a worker and the broker. The first start compiles the kernels.")
    with (
        tempfile.TemporaryDirectory(prefix="robustam-") as folder,
        temporary_service(Path(folder)) as (url, _),
        Client(url, api_key="") as client,
    ):
        _say(
            f"Sending {request['amplitudes'].size:,} Hadamard amplitudes of a {_SIDE} x {_SIDE} "
            f"image, {_CORRUPTED:.0%} of them replaced by plausible wrong values, to {url}/recover"
        )
        image = client.recover(**request)
        _say(f"  {image.headline()}")
        _say(f"Sending a scan of {_RECIPE.frames} frames with {_FLAWS}. No mask, and no probe")
        result = client.recover(**scan.request())
        _say(f"  {result.headline()}")
    _comparison(scan, result).savefig(picture, dpi=DOTS_PER_INCH)
    _say(f"Wrote {picture.resolve()}")
    return image.verdict == "exact" and result.verdict != "unreliable"


def _say(text: str) -> None:
    print(text, flush=True)


def _comparison(scan: SimulatedScan, result: Result) -> Figure:
    frames, lit = scan.exposure.readings, scan.lit
    estimates = {
        "Least squares, given the probe": rpie(
            frames, scan.positions, scan.modes[0], _PLAIN_PASSES
        ),
        "robustam, given no mask or probe": result.estimate,
    }
    figure = Figure(figsize=(14, 4.1), layout="constrained")
    figure.suptitle(f"A simulated scan with {_FLAWS}")
    first, *panels = figure.subplots(1, 4, subplot_kw={"xticks": [], "yticks": []})
    shown = next(index for index in range(len(frames)) if index not in scan.exposure.lost_frames)
    first.imshow(np.log1p(frames[shown]), "magma")
    first.set_title(f"One of {len(frames)} frames,\non a log scale")
    samples = {"The sample's\ntrue phase": scan.sample}
    for name, estimate in estimates.items():
        error = image_error(estimate, scan.sample, lit)
        _say(f"  {name}: error {error:.0%} of the sample's contrast")
        samples[f"{name}:\nerror {error:.0%}"] = estimate
    box, reach = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(lit)), _RECIPE.phase / 2
    for axes, (title, sample) in zip(panels, samples.items(), strict=True):
        phase = np.angle(sample * np.sum(sample[lit]).conj())
        image = axes.imshow(phase[box], vmin=-reach, vmax=reach)
        axes.set_title(title)
    figure.colorbar(image, shrink=0.85, label="rad")
    return figure
