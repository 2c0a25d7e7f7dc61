"""The wheel works away from the checkout, and the compose file is valid."""

import subprocess
import sys
import sysconfig
from pathlib import Path

from PIL import Image

from tests.support import ROOT


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_demo_runs_from_a_built_wheel(tmp_path):
    pip, environment = (sys.executable, "-m", "pip"), tmp_path / "environment"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    run(
        *pip,
        "--python",
        environment / "bin/python",
        "install",
        "--no-deps",
        *tmp_path.glob("*.whl"),
    )
    # It borrows our dependencies. Their folder's own .pth files, and so the checkout, stay out.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    for name in ("app", "worker", "solvers"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a file of the user was imported')")
    where = run(environment / "bin/python", "-Pc", "import app; print(app.__file__)", cwd=tmp_path)
    assert where.startswith(str(packages))
    assert (packages / "app/static/index.html").exists()
    assert "exact: 25.0% outliers" in run(environment / "bin/robustam", "demo", cwd=tmp_path)
    with Image.open(tmp_path / "robustam-demo.png") as picture:
        assert picture.width > 1000


def test_the_compose_file_follows_its_schema():
    checker = Path(sys.executable).with_name("check-jsonschema")
    assert "ok" in run(
        checker, "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"
    )
