"""The wheel works away from the checkout, and the compose file is valid."""

import ast
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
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


def test_whatever_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    ours, imported = project["tool"]["importlinter"]["root_packages"], set()
    for path in (path for package in ours for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    needs = map(Requirement, project["project"]["dependencies"])
    declared = {canonicalize_name(need.name): need.specifier for need in needs}
    foreign = {name.split(".")[0] for name in imported} - {*ours, *sys.stdlib_module_names}
    homes = packages_distributions()
    assert {n for n in foreign if not declared.keys() & map(canonicalize_name, homes[n])} == set()
    assert any(bound.operator == "<" for bound in declared["kombu"])


@pytest.mark.parametrize("first", ["", "import solvers; "])
@pytest.mark.parametrize("name", ["solvers.py", "solvers/__init__.py"])
def test_a_users_own_solvers_module_is_named(tmp_path, name, first):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    command = [sys.executable, "-c", f"{first}import robustam; robustam.recover"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert f"{tmp_path / name.removesuffix('/__init__.py')} hides the package" in said
    assert "Rename it" in said


def test_a_users_other_files_do_no_harm(tmp_path):
    (tmp_path / "solvers").mkdir()
    for name in ("app.py", "worker.py", "solvers/mine.py"):
        (tmp_path / name).write_text("raise SystemExit('a file of the user was imported')")
    code = "import robustam; print(robustam.recover([[1], [2], [3]], [2, 4, 6]).estimate[0] ** 2)"
    assert float(run(sys.executable, "-c", code, cwd=tmp_path)) == pytest.approx(4)


def test_the_compose_file_follows_its_schema():
    checker = Path(sys.executable).with_name("check-jsonschema")
    assert "ok" in run(
        checker, "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"
    )
