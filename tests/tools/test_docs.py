"""The examples in the README, in docs/ and in examples/ run."""

import re
import shutil

import numpy as np
import pytest

from robustam.settings import Settings
from tests.support import ROOT, SCAN, code_blocks, error_of, require, small_problem
from tests.support import run_beside as run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = ROOT / "docs/guide"


def name_of(page):
    return str(page.relative_to(ROOT)).removeprefix("docs/")


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=name_of)
def test_code_blocks(service, tmp_path, page):
    """A page's blocks share a folder. An unreliable result fails a command, by its exit status."""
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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_guides_index_lists_every_page():
    index = (GUIDE / "README.md").read_text()
    unlisted = {page.name for page in GUIDE.glob("*.md") if f"]({page.name})" not in index}
    assert unlisted == {"README.md"}


def test_every_setting_is_documented():
    text = (ROOT / "docs/operating.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in text] == []
