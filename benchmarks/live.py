"""A scan fed at a detector's pace: how far the preview lags, and whether kills cost a frame."""

import argparse
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np

from benchmarks.deployment import Deployment, kill
from robustam.client.session import Client
from robustam.simulate.detectors import image_error
from robustam.simulate.scans import Recipe, SimulatedScan, simulated_scan
from robustam.store.spec import JobSpec

VICTIMS = ("child", "api", "broker", "worker")
_LOOK_SECONDS, _PATIENCE_SECONDS = 0.1, 300


def measure(client: Client, job_id: str, scan: SimulatedScan, due: np.ndarray) -> None:
    """Like a detector, which hands over each frame when it is due."""
    with client.feed(job_id) as feed:
        for frame, position, moment in zip(
            scan.exposure.readings, scan.positions, due, strict=True
        ):
            time.sleep(max(moment - time.monotonic(), 0))
            feed.add(frame, position)


def lags(service: Deployment, job_id: str, due: np.ndarray) -> list[float]:
    """At each look, the age of the oldest frame that the downloaded preview lacks."""
    found, shown, version = [], 0, ""
    with service.http() as http:
        while shown < len(due):
            time.sleep(_LOOK_SECONDS)
            try:
                answer = http.get(f"/jobs/{job_id}/preview", headers={"If-None-Match": version})
            except httpx.TransportError:
                answer = httpx.Response(503)
            found.append(max(time.monotonic() - due[shown], 0))
            if answer.status_code == 200:
                shown, version = int(answer.headers["robustam-frames"]), answer.headers["etag"]
            if found[-1] > _PATIENCE_SECONDS:
                raise SystemExit(f"The preview stays at {shown} frames.")
    return found


def stored_blobs(service: Deployment, job_id: str) -> list[str]:
    """The SHA-256 of the frames and of the positions that the job was solved with."""
    with closing(service.ledger()) as ledger:
        record = ledger.job(job_id, "local")
    assert record
    inputs = JobSpec.model_validate_json(record["spec"]).inputs
    return [inputs[name].blob for name in ("intensities", "positions")]


def measured_live(
    service: Deployment, client: Client, scan: SimulatedScan, rate: float, victims: tuple[str, ...]
) -> str:
    job_id = client.submit({"type": "ptychography"}, open=True)["id"]
    due = time.monotonic() + np.arange(len(scan.positions)) / rate
    seconds = len(due) / rate
    for number, victim in enumerate(victims, 1):
        delay = seconds * number / (len(victims) + 1)
        threading.Timer(delay, lambda kind: kill(service.processes(kind)), [victim]).start()
    with ThreadPoolExecutor(1) as instrument:
        feeding = instrument.submit(measure, client, job_id, scan, due)
        seen = lags(service, job_id, due)
        feeding.result()
    print(
        f"{'Killing ' + ', '.join(victims) if victims else 'Undisturbed'}: the preview lags by "
        f"{np.median(seen):.2f} s in the median, and {max(seen):.2f} s at most"
    )
    return job_id


def round_costs(service: Deployment, client: Client, scan: SimulatedScan, size: int) -> list[float]:
    """The worker's CPU seconds for each piece of `size` frames, sent once the last is shown."""
    job_id = client.submit({"type": "ptychography"}, open=True)["id"]
    (slot,) = service.processes("child")
    marks = [sum(slot.cpu_times()[:2])]
    for first in range(0, len(scan.positions), size):
        rows = slice(first, first + size)
        live = client.add_frames(job_id, scan.exposure.readings[rows], scan.positions[rows])["live"]
        while live["frames_shown"] < live["frames"]:
            time.sleep(_LOOK_SECONDS)
            if (live := client.job(job_id)["live"])["problem"]:
                raise SystemExit(live["problem"]["detail"])
        marks.append(sum(slot.cpu_times()[:2]))
    client.cancel(job_id)
    return list(np.diff(marks))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1200)
    parser.add_argument("--rate", type=float, default=100, help="frames a second")
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--path", choices=("spiral", "raster"), default="spiral")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    recipe = Recipe(frame=(options.side, options.side), frames=options.frames, path=options.path)
    scan, faults = simulated_scan(recipe, options.seed), 0
    with (
        tempfile.TemporaryDirectory() as folder,
        Deployment(Path(folder)) as service,
        Client(service.url, "", retry_seconds=_PATIENCE_SECONDS) as client,
    ):
        whole = client.recover(**scan.request())
        error = image_error(whole.estimate, scan.sample, scan.lit)
        print(f"One upload: {whole.verdict}, image error {error:.3f}")
        costs = round_costs(service, client, scan, size := max(round(options.rate), 2))
        print(
            f"A round with {size} new frames takes {np.median(costs):.2f} CPU seconds in the "
            f"median, and {max(costs):.2f} at most"
        )
        for victims in ((), VICTIMS):
            job_id = measured_live(service, client, scan, options.rate, victims)
            error = image_error(client.preview(job_id), scan.sample, scan.lit)
            print(f"  The last preview's image error is {error:.3f}")
            closed = time.monotonic()
            count = client.close_scan(job_id)["live"]["frames"]
            result = client.result(job_id)
            same_frames = stored_blobs(service, job_id) == stored_blobs(service, str(whole.job_id))
            same_image = np.array_equal(result.estimate, whole.estimate)
            print(
                f"  {count} frames counted; result {time.monotonic() - closed:.1f} s after the "
                f"close. As from one upload, bit for bit: frames {same_frames}, image {same_image}"
            )
            faults += not (same_frames and same_image and count == len(scan.positions))
    if faults:
        raise SystemExit("A frame was lost or doubled, or the image differs.")
