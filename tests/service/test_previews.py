"""The estimate so far, and stopping with it."""

import signal

import numpy as np
import pytest

import robustam
from robustam.result.preview import preview_step
from robustam.simulate import gaussian_problem
from robustam.store.checkpoints import checkpoint_bundle, read_checkpoint
from robustam.store.results import write_bundle
from solvers.runtime.monitor import Checkpoint, Monitor, Observer, Snapshot
from tests.support import ENDLESS, error_of, eventually, loaded, refusal, small_problem
from worker.watch import preview_bundle

STOPPED = "The solve was stopped on request. This is the best estimate so far."
NOISY = gaussian_problem(12, 120, 0.2, "cauchy", seed=0)
NOISY.amplitudes[:] *= np.random.default_rng(0).uniform(0.999, 1.001, 120)


def test_a_running_job_shows_its_estimate_and_stops_with_it(client, http):
    job_id = client.submit(NOISY.matrix, NOISY.amplitudes, **ENDLESS)["id"]
    link = eventually(lambda: client.job(job_id)["links"].get("preview"))
    first = http.get(link)
    assert loaded(first).shape == (12,)
    assert error_of(loaded(first), NOISY.signal) < 0.01
    assert first.headers["robustam-step"] == "1"
    assert http.get(link, params={"format": "png"}).content[:4] == b"\x89PNG"
    known = {"If-None-Match": first.headers["etag"]}
    later = eventually(lambda: (got := http.get(link, headers=known)).status_code == 200 and got)
    assert int(later.headers["robustam-iteration"]) > int(first.headers["robustam-iteration"])

    assert http.post(client.job(job_id)["links"]["stop"]).status_code == 200
    result = client.result(job_id, timeout=60)
    assert (result.converged, result.warnings[0]) == (False, STOPPED)
    assert error_of(result.estimate, NOISY.signal) < 0.01
    final = http.get(link)
    np.testing.assert_array_equal(loaded(final), result.estimate)
    assert http.get(link, headers={"If-None-Match": final.headers["etag"]}).status_code == 304
    assert client.stop(job_id)["status"] == "succeeded"


def test_a_batch_in_parts_has_one_preview_and_stops_as_a_whole(client):
    amplitudes = np.tile(NOISY.amplitudes, (9000, 1))
    job = client.submit(NOISY.matrix, amplitudes, batch_axis=0, **ENDLESS)
    assert job["parts"] == 3
    eventually(lambda: "preview" in client.job(job["id"])["links"])
    so_far = client.preview(job["id"])
    assert so_far.shape == (9000, 12)
    assert so_far.any()
    client.stop(job["id"])
    result = client.result(job["id"], timeout=90)
    assert (result.estimate.shape, result.converged) == ((9000, 12), False)
    assert result.warnings.count(STOPPED) == 1


def test_a_cancelled_job_has_no_preview(client, http):
    job_id = client.submit(NOISY.matrix, NOISY.amplitudes, **ENDLESS)["id"]
    client.cancel(job_id)
    assert "cancelled" in refusal(http.get(f"/jobs/{job_id}/preview"), 409)
    assert client.preview(job_id) is None
    refusal(http.post("/jobs/none/stop"), 404)


@pytest.mark.parametrize("where", ["here", "service"])
def test_a_callback_sees_the_estimate_and_stops_the_solve(client, where):
    def stop_once_close(entry, solve):
        estimate = solve.estimate() if entry["iteration"] % 50 == 0 else None
        if estimate is not None and error_of(estimate, NOISY.signal) < 0.01:
            solve.stop()

    recover = robustam.recover if where == "here" else client.recover
    result = recover(NOISY.matrix, NOISY.amplitudes, callback=stop_once_close, **ENDLESS)
    assert (result.converged, result.warnings[0]) == (False, STOPPED)


def test_ctrl_c_keeps_the_estimate_and_a_second_aborts():
    def pressing(times):
        def press(entry, solve):
            for _ in range(times * (entry["iteration"] == 30)):
                signal.raise_signal(signal.SIGINT)

        return robustam.recover(NOISY.matrix, NOISY.amplitudes, callback=press, **ENDLESS)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = pressing(1)
        assert (len(result.trace), result.warnings[0]) == (30, STOPPED)
        with pytest.raises(KeyboardInterrupt):
            pressing(2)
        problem = small_problem()
        assert robustam.recover(problem.matrix, problem.amplitudes).converged
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_side_calculation_leaves_no_trace_but_obeys():
    class Watcher(Observer):
        stop = cancel = False

        def wants_stop(self):
            return self.stop

        def on_side_iteration(self):
            if self.cancel:
                raise InterruptedError

    watcher = Watcher()
    monitor = Monitor(60, watcher)
    aside = monitor.aside(9).aside(9)
    aside.note("fit", 1, 1, lambda: Snapshot(np.ones((1, 2))))
    assert (monitor.trace, aside.exhausted) == ([], False)
    watcher.stop = watcher.cancel = True
    assert (aside.seconds_left, aside.exhausted) == (0, True)
    with pytest.raises(InterruptedError):
        aside.note("fit", 1, 1, lambda: Snapshot(np.ones((1, 2))))


def test_a_checkpoint_comes_back_whole(tmp_path):
    state = {"modes": np.ones((2, 3), np.complex64).T, "passes": np.array(7)}
    saved = Checkpoint(np.ones((1, 6)), None, [{"iteration": 1}], state, (2, 3), np.ones((2, 3)))
    with (tmp_path / "bundle").open("wb") as file:
        write_bundle(file, *checkpoint_bundle(saved))
    read = read_checkpoint(tmp_path / "bundle")
    np.testing.assert_equal(vars(read), vars(saved))
    assert (read.shape, read.state["passes"].shape) == ((2, 3), ())
    assert read.state["modes"].flags.writeable


def test_a_large_image_is_thinned_out():
    assert [preview_step(s) for s in ((1024, 1024), (4096, 4096), (256, 256, 256))] == [1, 4, 3]
    image = np.arange(1500 * 1100.0).reshape(1500, 1100)
    present = Checkpoint(image.reshape(1, -1), None, [], shape=image.shape, coverage=image)
    summary, arrays = preview_bundle(present, (8, 8))
    assert summary["step"] == 2
    np.testing.assert_array_equal(arrays["estimate"], image[None, ::2, ::2])
    assert arrays["coverage"].shape == (750, 550)
