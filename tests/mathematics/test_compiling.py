"""When kernels are compiled, where they are kept, and that no solve is the worse for it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import solvers
from tests.support import ROOT

SOLVES_AFTER_WARMING_UP = """
import gc, warnings
import numpy as np
from scipy import sparse
from robustam import recover
from robustam.simulate import focus, gaussian_problem, microscopes, patterns, scans
from robustam.simulate import simulated_request
from solvers.runtime.compiled import Compiled
from solvers.warm_up import warm_up

def compiled():
    loops = [loop for loop in gc.get_objects() if type(loop) is Compiled]
    return {(loop.__name__, kind) for loop in loops for kind in loop.dispatcher.signatures}

with warnings.catch_warnings(action='error', category=RuntimeWarning):
    warm_up()
before = compiled()
assert len(before) > 20
for is_complex in (False, True):
    for unknowns in (1, 6, 40):
        p = gaussian_problem(unknowns, 160, 0.1, "cauchy", is_complex=is_complex, noise=0.01)
        recover(p.matrix, np.minimum(p.amplitudes, np.quantile(p.amplitudes, 0.9)))
        recover(p.matrix, np.c_[p.amplitudes, p.amplitudes[::-1]], batch_axis=1, max_iterations=99)
        recover(p.matrix, p.amplitudes, method="median-rwf", initial_estimate=p.signal)
        recover(p.matrix, p.amplitudes, initializer="duchi-ruan", max_iterations=99)
        recover(np.asfortranarray(p.matrix), p.amplitudes, signal="real", tolerance=0)
        recover(p.matrix, p.amplitudes, signal="complex", max_iterations=99)
    recover(sparse.csr_array(p.matrix * (abs(p.matrix) > 1.4)), p.amplitudes, max_iterations=99)
for kind in ("hadamard", "coded-diffraction"):
    recover(**simulated_request(kind, 16, 8, 0.2, "shuffle", 0, False, 0))
recover(**patterns.pattern_problem((16, 16)).request())
for request in (
    scans.simulated_scan(scans.Recipe((16, 16), 25, near_field=True)).request(),
    microscopes.simulated_microscope(microscopes.Recipe((16, 16), leds=5)).request(),
    focus.simulated_series(focus.SeriesRecipe((16, 16))).request,
    focus.simulated_bead(focus.BeadRecipe((32, 32))).request,
):
    recover(**request, max_iterations=12)
assert compiled() == before, compiled() - before
"""

CALLS_ACROSS_FILES = """
import numpy as np
from solvers.fitting.stage import measure_step
left = measure_step(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1), np.zeros(1))
print(left, len(measure_step.dispatcher.stats.cache_hits))
"""

SOLVES_ON_A_FRESH_INSTALL = """
import time
from robustam import recover
from robustam.simulate import gaussian_problem

p, began = gaussian_problem(20, 160, 0.1), time.perf_counter()
result = recover(p.matrix, p.amplitudes, time_limit=2)
print(result.verdict, result.converged, result.solve_seconds / (time.perf_counter() - began) < 0.1)
"""

COMPILES_IN_A_HELPER_THREAD = """
import time
from concurrent.futures import ThreadPoolExecutor
from solvers.runtime.arithmetic import decay
from solvers.runtime.monitor import Monitor, Observer

monitor, began = Monitor(60, Observer()), time.perf_counter()
list(ThreadPoolExecutor(2).map(decay, [1.0, 2]))
print(monitor.seconds / (time.perf_counter() - began) < 0.1)
time.sleep(0.1)
print(monitor.seconds >= 0.1)
"""

SOLVES_IN_THIS_ORDER = """
from robustam import recover
from robustam.simulate import gaussian_problem

answers = []
for unknowns, is_complex in {}:
    p = gaussian_problem(unknowns, 9 * unknowns, 0.2, "shuffle", is_complex=is_complex, noise=0.03)
    answers.append(recover(p.matrix, p.amplitudes).estimate.tobytes().hex())
print(sorted(answers))
"""


def run(program, folder=None, **variables):
    """In a process of its own, where no other test has compiled anything."""
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    if folder and "NUMBA_CACHE_DIR" not in variables:
        environment.pop("NUMBA_CACHE_DIR", None)
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=folder, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done


def output_of(program, folder=None, **variables):
    return run(program, folder, **variables).stdout.strip()


def test_no_job_waits_for_the_compiler():
    output_of(SOLVES_AFTER_WARMING_UP)


def test_an_answer_does_not_depend_on_the_jobs_before_it():
    jobs = [(8, False), (8, True), (40, False), (40, True)]
    forwards, backwards = (SOLVES_IN_THIS_ORDER.format(order) for order in (jobs, jobs[::-1]))
    assert output_of(forwards) == output_of(backwards)


@pytest.fixture
def copy(tmp_path):
    """The solvers, as after a fresh install."""
    source, copy = Path(solvers.__file__).parent, tmp_path / "solvers"
    return shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))


def test_an_upgrade_recompiles_what_it_changes_and_no_more(copy):
    def after_adding(path, text):
        with (copy / path).open("a") as file:
            file.write(text)
        return output_of(CALLS_ACROSS_FILES, copy.parent)

    assert output_of(CALLS_ACROSS_FILES, copy.parent) == "[1.] 0"
    assert after_adding("runtime/arithmetic.py", "UNRELATED = 1\n") == "[1.] 1"
    assert after_adding("runtime/arrays.py", "TINY = 4.0\n") == "[0.25] 0"
    within = "@strict_kernel\ndef within(value, least, most):\n    return 0.5\n"
    assert after_adding("runtime/arithmetic.py", within) == "[2.] 0"


def test_checking_a_request_does_not_load_the_compiler():
    program = """
import sys, pkgutil, importlib, app, solvers.warm_up
for module in pkgutil.walk_packages(app.__path__, "app."):
    importlib.import_module(module.name)
print(sorted({"fastapi", "numba", "llvmlite"} & set(sys.modules)))
"""
    assert output_of(program) == "['fastapi']"


def test_compiling_is_announced_once_and_takes_none_of_the_time_limit(tmp_path):
    first, second = (run(SOLVES_ON_A_FRESH_INSTALL, NUMBA_CACHE_DIR=tmp_path) for _ in range(2))
    assert first.stdout == "exact True True\n"
    assert (first.stderr.count("is compiling"), second.stderr) == (1, "")


def test_the_clock_stands_while_any_thread_compiles(tmp_path):
    assert output_of(COMPILES_IN_A_HELPER_THREAD, NUMBA_CACHE_DIR=tmp_path) == "True\nTrue"


def test_no_cache_folder_need_be_writable(copy):
    # A file in a folder's place stops even root.
    for folder in [copy, *filter(Path.is_dir, copy.iterdir())]:
        (folder / "__pycache__").touch()
    nowhere = copy / "py.typed" / "home"
    done = run(CALLS_ACROSS_FILES, copy.parent, HOME=nowhere, XDG_CACHE_HOME=nowhere)
    assert done.stdout == "[1.] 0\n"
    assert "set NUMBA_CACHE_DIR" in done.stderr


def test_a_full_disk_or_a_damaged_cache_costs_only_time(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    options = {"NUMBA_CACHE_DIR": tmp_path, "PYTHONDONTWRITEBYTECODE": 1}
    assert output_of(full + CALLS_ACROSS_FILES, **options) == "[1.] 0"
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert [output_of(CALLS_ACROSS_FILES, **options) for _ in range(2)] == ["[1.] 0", "[1.] 1"]


def test_a_container_keeps_each_processors_kernels_on_its_volume(tmp_path):
    recipe = (ROOT / "Dockerfile").read_text()
    cache, volume = (re.search(rf"{key}(\S+)", recipe) for key in ("NUMBA_CACHE_DIR=", "VOLUME "))
    assert Path(cache[1]).is_relative_to(volume[1])
    assert cache.end() < recipe.index("warm_up()") < volume.start()

    processors = [{}, {"NUMBA_CPU_NAME": "generic"}, {}]
    hits = [output_of(CALLS_ACROSS_FILES, NUMBA_CACHE_DIR=tmp_path, **cpu) for cpu in processors]
    assert hits == ["[1.] 0", "[1.] 0", "[1.] 1"]
    assert len(list(tmp_path.rglob("*measure_step*.nbi"))) == 2
