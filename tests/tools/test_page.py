"""The web page in headless Chromium, against the real service."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.deployment import Deployment
from robustam.settings import Settings
from robustam.simulate import simulated_request
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.proxy import mounted
from tests.support import error_of, npy, require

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


def add_files(page, **files):
    page.set_input_files(
        "#files",
        [
            {"name": n, "mimeType": "application/octet-stream", "buffer": d}
            for n, d in files.items()
        ],
    )


def add_problem(page):
    add_files(
        page,
        **{
            "masks.npy": npy(REQUEST["operator"]["masks"]),
            "amplitudes.npy": npy(REQUEST["amplitudes"]),
        },
    )
    expect(page.get_by_text("npy · 8 × 32 × 32 · complex128")).to_be_visible()  # noqa: RUF001
    expect(page.get_by_label("What amplitudes.npy holds")).to_have_value("amplitudes")


def test_upload_submit_watch_see_and_download(page):
    add_problem(page)
    page.get_by_label("Screening").uncheck()
    for label, value in {"Tolerance": "0", "Most iterations": "1000000", "Time limit": "4"}.items():
        page.get_by_label(label).fill(value)
    page.get_by_label("Time limit").press("Enter")
    plot = page.locator("svg[aria-label^=Convergence]")
    expect(plot.locator("polyline").first).to_be_attached()
    expect(page.get_by_role("status")).to_contain_text("Running")
    expect(plot).not_to_have_attribute("aria-label", plot.get_attribute("aria-label"))
    expect(page.get_by_role("status")).to_contain_text("Exact")
    for name in ("Magnitude", "Phase (rad)"):
        expect(page.get_by_alt_text(name)).to_have_js_property("naturalWidth", 32)
    expect(page.get_by_alt_text("Outliers")).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("button", name="Estimate .npy").click()
    assert error_of(np.load(download.value.path()), REQUEST["reference"]) < 1e-6
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_names_stay_text_in_the_page_and_in_its_curl(page, tmp_path):
    add_problem(page)
    page.get_by_label("Label").fill(MARKUP)
    page.get_by_role("button", name="Recover").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page.get_by_role("status")).to_contain_text("Exact")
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
    page.get_by_label("Screening").uncheck()
    page.get_by_label("Tolerance").fill("0")
    page.get_by_label("Most iterations").fill("1000000")
    page.get_by_role("button", name="Recover").click()
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("status")).to_contain_text("Cancelled")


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
        expect(page.get_by_role("status")).to_contain_text("Exact")
        expect(page.get_by_alt_text("Outliers")).to_be_visible()


@pytest.mark.parametrize("headers", [{"X-Forwarded-Prefix": "/tools/phase"}, {}])
def test_under_a_sub_path(page, service, headers):
    with mounted(service, "/tools/phase", headers=headers) as origin:
        page.goto(f"{origin}/tools/phase/")
        page.locator("#example").click(timeout=10_000)
        expect(page.get_by_alt_text("Outliers")).to_be_visible()
        expect(page.locator("pre")).to_contain_text(f"{origin}/tools/phase/recover")
        with page.expect_download():
            page.get_by_role("button", name="Estimate .npy").click()
        if headers:
            page.get_by_role("link", name="API").click()
            expect(page.get_by_text("/jobs/{job_id}/events").first).to_be_visible()
        page.goto("about:blank")
