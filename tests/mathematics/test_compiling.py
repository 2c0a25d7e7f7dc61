"""Kernels are compiled before the first job and after an upgrade, and always to one effect."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import solvers

SOLVES_AFTER_WARMING_UP = """
import gc
import numpy as np
from scipy import sparse
from robustam import recover
from robustam.simulate import gaussian_problem, simulated_request
from solvers.runtime.compiled import Compiled
from solvers.warm_up import warm_up

def compiled():
    loops = [loop for loop in gc.get_objects() if type(loop) is Compiled]
    return {(loop.__name__, kind) for loop in loops for kind in loop.dispatcher.signatures}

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
assert compiled() == before, compiled() - before
"""

CALLS_ACROSS_FILES = """
import numpy as np
from solvers.fitting.stage import measure_step
left = measure_step(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1), np.zeros(1))
print(left, len(measure_step.dispatcher.stats.cache_hits))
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


def output_of(program, folder=None):
    """In a process of its own, where no other test has compiled anything."""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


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
