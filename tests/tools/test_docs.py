"""The examples in the README, in docs/ and in examples/ run."""

import re
import shutil

import numpy as np
import pytest

from robustam.settings import Settings
from tests.support import ROOT, SCAN, code_blocks, error_of, require, small_problem
from tests.support import run_beside as run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks(service, tmp_path, page):
    require(shutil.which("curl"), "curl is not installed")
    for language, code in code_blocks(page):
        if SCAN in code:  # slow, and test_measured_data.py runs it and checks its result
            continue
        code = code.replace("http://127.0.0.1:8000", service.url)
        strict = 'set -euo pipefail; curl() { command curl --fail-with-body "$@"; }\n'
        run(
            service,
            tmp_path,
            *(("bash", "-c", strict + code) if language == "sh" else ("python", "-c", code)),
        )


def test_examples(service, tmp_path):
    require(shutil.which("curl"), "curl is not installed")
    assert run(service, tmp_path, "python", ROOT / "examples/recover.py").startswith(
        "exact: 100 outliers"
    )
    p = small_problem()
    np.save(tmp_path / "A.npy", p.matrix)
    np.savetxt(tmp_path / "b.csv", p.amplitudes)
    assert "exact" in run(service, tmp_path, ROOT / "examples/recover.sh", "A.npy", "b.csv")
    assert error_of(np.loadtxt(tmp_path / "estimate.csv"), p.signal) < 1e-6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_setting_is_documented():
    text = (ROOT / "docs/operating.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in text] == []
