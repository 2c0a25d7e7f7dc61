"""A solve that its limit on iterations or time ended never says that it converged."""

import numpy as np
import pytest
from scipy import sparse

from robustam import recover
from robustam.simulate import gaussian_problem, measure, star_target
from solvers.mixing.search import Search
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import FarField
from solvers.operators.ptychography import PtychographyOperator
from solvers.runtime.monitor import Monitor


def test_restarts_that_run_out_of_iterations():
    p = gaussian_problem(20, 160, 0.1, noise=0.01)
    hopeless = np.random.default_rng(0).permutation(p.amplitudes)
    for most in (100, 200, 300):
        result = recover(
            p.matrix, np.array([p.amplitudes, hopeless]), batch_axis=0, max_iterations=most
        )
        assert [report["converged"] for report in result.problems] == [True, False]
        assert "raise max_iterations" in result.problems[1]["advice"]


def test_one_start_that_ends_by_itself_has_converged_however_wrong():
    p = gaussian_problem(20, 160)
    hopeless = np.random.default_rng(0).permutation(p.amplitudes)
    result = recover(p.matrix, hopeless, initializer="median-spectral")
    assert (result.verdict, result.converged) == ("unreliable", True)


def test_a_second_final_fit_that_runs_out_of_iterations():
    p, random = gaussian_problem(20, 200), np.random.default_rng(0)
    lengths = 10 ** random.uniform(-2, 2, 200)
    amplitudes = measure(MatrixOperator(p.matrix), p.signal, random, noise=0.01)[0] * lengths
    matrix = p.matrix * lengths[:, None]
    whole = recover(matrix, amplitudes)
    assert whole.converged
    for most in range(len(whole.trace) - 12, len(whole.trace) - 1):
        assert not recover(matrix, amplitudes, max_iterations=most).converged


def test_a_probe_fit_that_runs_out_of_iterations():
    random = np.random.default_rng(0)
    y, x = np.mgrid[-1:1:16j, -1:1:16j]
    probe, image = np.exp((2j - 2) * (x**2 + y**2)), 1 + 0.2 * star_target(26)
    positions = np.mgrid[:12:2, :12:2].reshape(2, -1).T
    operator = PtychographyOperator(probe, positions, FarField(probe.shape))
    amplitudes = measure(operator, image + 0j, random)[0]
    spec = {"type": "ptychography", "positions": positions, "refine_probe": True}
    spec["probe"] = probe * np.exp(1j * x * y)
    by_default = recover(spec, amplitudes, max_iterations=500)
    assert (by_default.verdict, "squares" in by_default.advice) == ("unreliable", False)
    linear = {"initializer": "median-spectral", "initial_estimate": np.ones(image.shape)}
    result = recover(spec, amplitudes, max_iterations=500, **linear)
    stages = [entry["stage"] for entry in result.trace]
    assert (stages.count("probe"), result.verdict) == (300, "noisy")
    assert len(stages) < 500  # so the final fit, with the probe as it was left, ended by itself
    assert not result.converged


@pytest.mark.parametrize(
    ("check", "noise", "fraction"), [("_confirm", 0.01, 0.1), ("_challenge", 0, 0.48)]
)
def test_time_that_runs_out_before_a_check(monkeypatch, check, noise, fraction):
    p, random = gaussian_problem(20, 600), np.random.default_rng(0)
    matrix = p.matrix * (abs(p.matrix) > 1.2) if check == "_confirm" else p.matrix
    amplitudes = measure(MatrixOperator(matrix), p.signal, random, fraction, "shuffle", noise)[0]
    matrix = sparse.csr_array(matrix) if check == "_confirm" else matrix
    assert recover(matrix, amplitudes).converged
    in_time = getattr(Search, check)

    def too_late(search, best):
        monkeypatch.setattr(Monitor, "seconds_left", 0)
        return in_time(search, best)

    monkeypatch.setattr(Search, check, too_late)
    result = recover(matrix, amplitudes)
    assert not result.converged
    assert any("time limit" in warning for warning in result.warnings)
