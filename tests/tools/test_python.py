"""`robustam.recover` and `robustam.Client`."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

import robustam
from robustam.server.temporary import free_port
from robustam.simulate import gaussian_problem, simulated_request
from tests.support import error_of, small_problem


@pytest.mark.parametrize("kind", ["matrix", "hadamard", "coded-diffraction"])
def test_in_process_and_on_a_server_agree_exactly(client, kind):
    request = simulated_request(kind, 20, 8, 0.2, "shuffle", 0.01, False, 0)
    here, there = robustam.recover(**request), client.recover(**request)
    np.testing.assert_array_equal(here.estimate, there.estimate)
    np.testing.assert_array_equal(here.outliers, there.outliers)
    assert (here.verdict, here.noise_level) == (there.verdict, there.noise_level)


def test_inputs_are_never_changed():
    p = small_problem()
    before = p.amplitudes.copy()
    robustam.recover(p.matrix, p.amplitudes, bad_pixels=p.outliers, saturation=5)
    robustam.recover(p.matrix, intensities=p.amplitudes, dark=1)
    np.testing.assert_array_equal(p.amplitudes, before)


def test_a_masked_array_means_not_measured():
    p = small_problem()
    assert robustam.recover(p.matrix, np.ma.masked_array(p.amplitudes, p.outliers)).left_out == 24


@pytest.mark.parametrize("size", [32, 1024])
def test_pylops_operators(size):
    random = np.random.default_rng(0)
    masks = np.exp(2j * np.pi * random.random((8, size))) * random.uniform(0.5, 1.5, (8, size))
    fft = pylops.signalprocessing.FFT(size, dtype=complex)
    operator = pylops.VStack(
        [fft @ pylops.Diagonal(mask, dtype=complex) for mask in masks], dtype=complex
    )
    signal = random.standard_normal(size) + 1j * random.standard_normal(size)
    amplitudes = np.abs(operator @ signal) * (random.random(8 * size) > 0.1)
    assert error_of(robustam.recover(operator, amplitudes).estimate, signal) < 1e-6


def test_a_wrong_adjoint_is_refused():
    operator = LinearOperator(
        (8192, 1024), lambda x: np.tile(x, 8), lambda z: z[:1024], dtype=float
    )
    with pytest.raises(robustam.InputError, match="not the adjoint"):
        robustam.recover(operator, np.ones(8192))


def test_a_reused_matrix_is_uploaded_once_unless_it_changes_or_is_deleted(http, client):
    def uploads():
        lines = [
            line
            for line in http.get("/metrics").text.splitlines()
            if '_count{route="/arrays",status="201"' in line
        ]
        return float(lines[0].split()[-1]) if lines else 0

    p, before = gaussian_problem(40, 400, seed=77), uploads()
    first = client.recover(p.matrix, p.amplitudes)
    client.recover(p.matrix, 2 * p.amplitudes)
    assert uploads() == before + 1
    http.delete(f"/arrays/{first.request['operator']['matrix']['id']}")
    assert client.recover(p.matrix, p.amplitudes).verdict == "exact"
    p.matrix *= 2
    assert error_of(client.recover(p.matrix, p.amplitudes).estimate, p.signal / 2) < 1e-6
    assert uploads() == before + 3


def test_progress_and_errors(client):
    p, seen = small_problem(), []
    assert client.recover(p.matrix, p.amplitudes, progress=seen.append).trace == seen
    with pytest.raises(robustam.ServiceError, match=r"\(119,\) does not match") as refused:
        client.recover(p.matrix, p.amplitudes[1:])
    assert (refused.value.status, refused.value.field) == (422, "amplitudes")
    with pytest.raises(robustam.JobError, match="rank-deficient"):
        client.recover(np.ones((120, 12)), p.amplitudes)
    with (
        robustam.Client(f"127.0.0.1:{free_port()}", retry_seconds=0) as nobody,
        pytest.raises(robustam.RobustamError, match="cannot be reached"),
    ):
        nobody.job("x")
