"""How smoothly the page pans a large result, in headless Chromium with no graphics card."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright
from scipy import fft

from benchmarks.deployment import Deployment
from robustam import Client

_FRAME, _STEPS = 256, 60
_NEXT_FRAME = "() => new Promise(requestAnimationFrame)"


def large_result(url: str, side: int) -> str:
    """The id of a job whose windows tile the whole image. One pass is enough to look at."""
    random = np.random.default_rng(0)
    positions = np.mgrid[:side:_FRAME, :side:_FRAME].reshape(2, -1).T
    windows = random.uniform(0.5, 1, (len(positions), _FRAME, _FRAME)).astype(np.float32)
    amplitudes = np.abs(fft.fftshift(fft.fft2(windows, norm="ortho"), (1, 2)))
    operator = {"type": "ptychography", "probe": np.ones((_FRAME, _FRAME)), "positions": positions}
    with Client(url) as client:
        job = client.submit(operator, amplitudes, refine=False, max_iterations=1)
        while not client.job(job["id"], wait=30)["finished_at"]:
            pass
    return str(job["id"])


def milliseconds_per_step(page: Page) -> float:
    """Of the page's own thread in CPU time, while the pointer drags the image."""
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy() -> float:
        metrics = tools.send("Performance.getMetrics")["metrics"]
        return float(next(one["value"] for one in metrics if one["name"] == "TaskDuration"))

    page.mouse.move(500, 500)
    page.mouse.down()
    before = busy()
    for turn in np.linspace(0, 2 * np.pi, _STEPS):
        page.mouse.move(400 + 100 * np.cos(turn), 500 + 100 * np.sin(turn))
        page.evaluate(_NEXT_FRAME)
    page.mouse.up()
    return 1000 * (busy() - before) / _STEPS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=4096, help=f"a multiple of {_FRAME}")
    side = parser.parse_args(arguments).side
    with (
        tempfile.TemporaryDirectory() as folder,
        Deployment(Path(folder)) as service,
        sync_playwright() as playwright,
    ):
        job_id = large_result(service.url, side)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(f"{service.url}/#/jobs/{job_id}")
        page.locator(f'.workbench canvas[data-shape="{side} {side}"]').wait_for(timeout=300_000)
        for doublings in range(6):
            print(f"zoom {2**doublings:2}: {milliseconds_per_step(page):.1f} ms for each step")
            page.get_by_label("Zoom in").click()
