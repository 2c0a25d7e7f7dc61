"""The web page in headless Chromium, against the real service."""

import base64
import io
import os
import re
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy.io import savemat

from benchmarks.deployment import Deployment
from robustam.settings import Settings
from robustam.simulate import gaussian_problem, simulated_request
from robustam.simulate.detectors import Camera
from robustam.simulate.focus import BeadRecipe, simulated_bead
from robustam.simulate.scan_file import write_scan
from robustam.simulate.scans import Recipe, simulated_scan
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.proxy import mounted
from tests.support import error_of, eventually, npy, require

REQUEST = simulated_request("coded-diffraction", 32, 8, 0.1, "shuffle", 0, True, 0)
MARKUP = "<img src=x onerror=alert(1)>'$(touch pwned)"
expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    require(path, "chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, service):
    page, faults = browser.new_page(), []
    # Chromium itself logs each 4xx answer. Tests that expect one name its status here.
    page.expected_statuses = []
    page.on(
        "console",
        lambda message: (
            faults.append(message.text) if message.type in ("error", "warning") else None
        ),
    )
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on(
        "request",
        lambda r: None if r.url.startswith(("http://127.0.0.1", "blob:")) else faults.append(r.url),
    )
    page.goto(service.url)
    yield page
    page.close()
    assert [
        f
        for f in faults
        if not any(f"status of {status}" in f for status in page.expected_statuses)
    ] == []


@pytest.fixture(scope="module")
def scan_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "scan.cxi"
    recipe = Recipe(frame=(32, 32), frames=64, jitter=0.4, camera=Camera(faults=0.01))
    write_scan(path, simulated_scan(recipe, 0))
    return path.read_bytes()


def add_files(page, **files):
    """As a drop on the page."""
    transfer = page.evaluate_handle(
        """(files) => {
          const transfer = new DataTransfer();
          for (const [name, text] of Object.entries(files)) {
            transfer.items.add(new File([Uint8Array.from(atob(text), c => c.charCodeAt())], name));
          }
          return transfer;
        }""",
        {name: base64.b64encode(content).decode() for name, content in files.items()},
    )
    page.dispatch_event(".drop", "drop", {"dataTransfer": transfer})


def add_problem(page):
    masks, amplitudes = REQUEST["operator"]["masks"], REQUEST["amplitudes"]
    add_files(page, **{"masks.npy": npy(masks), "amplitudes.npy": npy(amplitudes)})
    expect(page.get_by_text("npy · 8 × 32 × 32 · complex128")).to_be_visible()  # noqa: RUF001
    expect(page.get_by_label("What amplitudes.npy holds")).to_have_value("amplitudes")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()


def fill(page, **fields):
    for label, value in fields.items():
        page.get_by_label(label).fill(value)


def make_endless(page):
    page.get_by_text("Solver options").click()
    fill(page, **{"Tolerance": "0", "Most iterations": "1000000000"})


def screen(page, label="Image, ", place=0):
    """A canvas of a viewer, once it has a picture."""
    canvas = page.locator(f'.screen canvas[aria-label^="{label}"][data-shape]').nth(place)
    expect(canvas).to_be_visible()
    return canvas


def pixels(canvas):
    address = canvas.evaluate("(canvas) => canvas.toDataURL()")
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))))


@contextmanager
def changing(canvas):
    before = pixels(canvas)
    yield
    eventually(lambda: not np.array_equal(pixels(canvas), before))


def fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    return eventually(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360, 10)


def test_a_scan_from_a_drop_to_a_comparison(page, scan_file):
    add_files(page, **{f"{MARKUP}.cxi": scan_file})
    with changing(screen(page, "Measured frame")):
        page.get_by_label("Frame", exact=True).fill("40")
    for text in ("100 pm (12.4 keV)", "75 µm", "64 positions over", "Nothing is missing."):
        expect(page.get_by_text(text, exact=text == "75 µm")).to_be_visible()
    expect(page.get_by_label("Tolerance")).to_be_hidden()
    make_endless(page)
    press(page, "Recover")

    image, status = screen(page), page.locator(".state")
    with changing(image):
        expect(status).to_contain_text("Running")
    expect(page.locator(".progress")).to_contain_text(re.compile(r"Stage.+Elapsed\d"))
    press(page, "Stop and keep")
    expect(status).to_contain_text("It stopped before it had converged.")
    expect(page.get_by_role("heading", level=1)).to_have_text(f"{MARKUP}.cxi")
    scale = page.locator(".workbench .scale-bar")
    expect(scale).to_have_text(re.compile("[nµ]m$"))
    whole = scale.text_content()
    with changing(image):
        image.hover()
        for _ in range(3):
            page.mouse.wheel(0, -200)
    expect(scale).not_to_have_text(whole)

    page.get_by_role("link", name="Run again").click()
    screen(page, "Measured frame")
    fill(page, **{"Tolerance": "", "Most iterations": "", "Label": "second"})
    with page.expect_request("**/recover") as sent:
        press(page, "Recover")
    assert len(sent.value.post_data) < 1000
    expect(status).to_contain_text("Recovered")
    for title in ("Probe", "Positions", "Detector defects", "Resolution"):
        expect(
            page.locator(".card", has=page.get_by_role("heading", name=title))
            .locator("canvas")
            .first
        ).to_be_visible()
    for title in ("Measured", "Fit", "Difference", "Outliers"):
        screen(page, title)
    with changing(screen(page, "Fit")):
        page.get_by_label("Frame number").fill("9")

    page.get_by_role("link", name="Compare").click()
    expect(page.get_by_role("row", name="Tolerance")).to_have_text("Tolerance01e-7")
    with changing(screen(page, place=1)):
        screen(page, place=0).press("+")
    assert fits_a_phone(page)

    page.get_by_role("link", name="Jobs").click()
    runs = page.locator(".runs", has_text=f"2 runs of {MARKUP}.cxi")
    expect(runs.locator(".thumbnail[data-shape]")).to_have_count(2)
    expect(runs.locator(".run").last).to_contain_text("Tolerance: 0")
    assert fits_a_phone(page)


def test_the_viewer_reads_what_the_download_holds(page):
    add_problem(page)
    press(page, "Recover")
    expect(page.locator(".state")).to_contain_text("Exact")
    with page.expect_download() as download:
        press(page, "Estimate .npy")
    estimate = np.load(download.value.path())
    assert error_of(estimate, REQUEST["reference"]) < 1e-6

    image, viewer = screen(page), page.locator(".workbench .viewer")
    for view, values in (("Phase", np.angle(estimate)), ("Magnitude", np.abs(estimate))):
        press(page, view)
        expect(image).to_have_attribute("aria-label", re.compile(view.lower()))
        box = image.bounding_box()
        entry = box["height"] / 32
        image.hover(position={"x": box["width"] / 2 + 5.5 * entry, "y": 3.5 * entry})
        place, value = viewer.locator(".readout").text_content().split(": ")
        assert place == "row 3, column 21"
        assert float(value.removesuffix(" rad")) == pytest.approx(values[3, 21], rel=1e-4)
    with changing(image):
        viewer.get_by_label("Highest value").fill(str(np.median(np.abs(estimate))))
        page.keyboard.press("Enter")
    press(page, "Profile")
    expect(page.get_by_label("Profile along the line").locator("canvas")).to_be_visible()
    assert fits_a_phone(page)


def test_a_pan_paints_no_more_of_a_huge_image_than_the_screen_shows(page, tmp_path):
    """`./run benchmark page` times it, on a result."""
    np.save(tmp_path / "frame.npy", np.random.default_rng(0).integers(0, 255, (4096, 4096), "u1"))
    page.set_input_files("#files", tmp_path / "frame.npy")
    image, requests = screen(page, "Measured frame"), []
    expect(image).to_have_attribute("data-shape", "4096 4096")
    page.on("request", lambda request: requests.append(request.url))
    page.evaluate(
        """() => {
          const put = CanvasRenderingContext2D.prototype.putImageData;
          window.painted = [];
          CanvasRenderingContext2D.prototype.putImageData = function (image, ...place) {
            painted.push(image.width * image.height);
            put.call(this, image, ...place);
          };
        }"""
    )
    for _ in range(4):
        with changing(image):
            image.hover()
            page.mouse.down()
            image.hover(position={"x": 300, "y": 100})
            page.mouse.up()
        press(page, "Zoom in")
    box = image.bounding_box()
    assert 0 < max(page.evaluate("painted")) < 2.2 * box["width"] * box["height"]
    assert requests == []


def asked(page):
    """The labels of the fields that are not folded away."""
    fields = page.locator(".choices > .fields > label")
    return fields.evaluate_all("(labels) => labels.map((label) => label.firstChild.textContent)")


def operator_sent(page):
    """The service takes the request. Other tests solve such problems."""
    with page.expect_response("**/recover") as answer:
        press(page, "Recover")
    assert answer.value.ok, answer.value.text()
    page.request.post(
        f"{answer.value.url.removesuffix('recover')}jobs/{answer.value.json()['id']}/cancel"
    )
    return answer.value.request.post_data_json["operator"]


def test_a_microscope_is_asked_only_for_what_its_file_lacks(page):
    frames, file = np.random.default_rng(0).uniform(1, 2, (32, 32, 9)), io.BytesIO()
    savemat(file, {"imlow_HDR": frames, "wlength": 532e-9})
    add_files(page, **{"smear.mat": file.getvalue()})
    expect(page.get_by_text("532 nm", exact=True)).to_be_visible()
    typed = {"Numerical aperture": "0.1", "Pixel, on the sample": "1.8 µm"}
    typed |= {"LEDs, rows": "3 x 3", "From LED to LED": "4 mm", "LEDs to sample": "90 mm"}
    assert len(asked(page)) == len(typed) + 1
    page.get_by_label("Order of lighting").select_option("spiral")
    fill(page, **typed)
    leds = {"count": ["3", "3"], "pitch": "4 mm", "distance": "90 mm", "order": "spiral"}
    assert operator_sent(page)["leds"] == leds


def test_a_bead_needs_four_numbers(page):
    stack = simulated_bead(BeadRecipe((48, 48), (-4e-7, 0, 4e-7)), 0)
    add_files(page, **{"frames.npy": npy(stack.request["intensities"])})
    screen(page, "Measured frame")
    page.get_by_label("Instrument").select_option("pupil")
    typed = {"Wavelength": "520 nm", "Numerical aperture": "0.85"}
    typed |= {"Pixel, on the sample": "130 nm", "From plane to plane": "400 nm"}
    assert asked(page) == list(typed)
    fill(page, **typed)
    assert operator_sent(page)["defocus_step"] == "400 nm"


def test_the_arrays_of_one_file_find_their_roles(page):
    scan, file = simulated_scan(Recipe(frame=(32, 32), frames=16), 0), io.BytesIO()
    np.savez(file, data=scan.exposure.readings, scan=scan.positions, probe=scan.modes[0])
    add_files(page, **{"scan.npz": file.getvalue()})
    for name, role in (("data", "intensities"), ("scan", "positions"), ("probe", "probe")):
        expect(page.get_by_label(f"What scan.npz: {name} holds")).to_have_value(role)
    expect(page.get_by_text("Nothing is missing.")).to_be_visible()
    assert operator_sent(page)["refine_probe"] is True


def test_a_batch_names_its_one_bad_problem(page):
    problem = gaussian_problem(12, 120, 0.2, "cauchy", seed=0)
    rows = np.outer(np.arange(1, 13), problem.amplitudes)
    rows[5] = np.random.default_rng(0).permutation(rows[5])
    add_files(page, **{"matrix.npy": npy(problem.matrix), "amplitudes.npy": npy(rows)})
    page.get_by_label("Many problems").select_option("One in each row")
    press(page, "Recover")
    expect(page.locator(".state")).to_contain_text(
        "11 of 12 problems were recovered. Do not trust number 5"
    )
    expect(page.locator(".batch tbody tr")).to_have_count(12)
    page.get_by_label("Only the unreliable ones").check()
    press(page, "Show problem 5")
    expect(page.get_by_role("img", name="Problem 5")).to_be_visible()
    assert fits_a_phone(page)


def test_names_stay_text_in_the_page_and_in_its_curl(page, tmp_path):
    add_problem(page)
    page.get_by_label("Label").fill(MARKUP)
    page.get_by_role("button", name="Recover").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page.locator(".state")).to_contain_text("Exact")
    answer = subprocess.run(
        page.locator("pre").text_content(), shell=True, cwd=tmp_path, capture_output=True, text=True
    )
    assert '"verdict": "exact"' in answer.stdout
    assert os.listdir(tmp_path) == []  # noqa: PTH208
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("link", name=MARKUP).first).to_be_visible()


def test_a_bad_file_shows_its_cause(page):
    page.expected_statuses.append(422)
    add_files(page, **{f"{MARKUP}.csv": b"1.5\n<b>x</b>\n2.5"})
    expect(page.get_by_role("alert")).to_contain_text(f'{MARKUP}.csv has "<b>x</b>" in line 2')


def test_cancel(page):
    add_problem(page)
    make_endless(page)
    page.get_by_label("Screening").select_option("No")
    page.get_by_role("button", name="Recover").click()
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator(".state")).to_contain_text("Cancelled")


def test_the_example_with_a_key_and_only_the_keyboard(page, tmp_path):
    page.expected_statuses.append(401)
    with Deployment(tmp_path, require_keys=True) as service:
        page.goto(service.url)
        for key in ["Tab"] * 6 + ["Enter"]:
            page.keyboard.press(key)
        expect(page.get_by_label("API key")).to_be_focused()
        page.keyboard.type(
            Keys(open_files(Settings(data_dir=service.data))).create("visitor") + "\n"
        )
        page.get_by_role("button", name="Run an example").press("Enter")
        expect(page.locator(".state")).to_contain_text("Exact")
        screen(page, "Outliers")


@pytest.mark.parametrize("headers", [{"X-Forwarded-Prefix": "/tools/phase"}, {}])
def test_under_a_sub_path(page, service, headers):
    with mounted(service, "/tools/phase", headers=headers) as origin:
        page.goto(f"{origin}/tools/phase/")
        page.locator("#example").click(timeout=10_000)
        screen(page, "Outliers")
        expect(page.locator("pre")).to_contain_text(f"{origin}/tools/phase/recover")
        with page.expect_download():
            page.get_by_role("button", name="Estimate .npy").click()
        if headers:
            page.get_by_role("link", name="API").click()
            expect(page.get_by_text("/jobs/{job_id}/events").first).to_be_visible()
        page.goto("about:blank")
