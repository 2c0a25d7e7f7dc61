"""Scans that are solved while they are being measured."""

import json
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from robustam import InputError, JobError, ServiceError
from robustam.simulate.scans import Recipe, simulated_scan
from tests.support import error_of, eventually, loaded, npy, refusal

SCAN = simulated_scan(Recipe(frame=(32, 32), frames=64, path="raster", step=0.11))
FRAMES, POSITIONS = SCAN.exposure.readings, SCAN.positions
OPERATOR = {"type": "ptychography", "probe": SCAN.modes[0]}


@pytest.fixture(scope="module")
def in_one_upload(client):
    return client.recover(OPERATOR | {"positions": POSITIONS}, intensities=FRAMES)


def when_shown(client, job_id, frames):
    def shown():
        job = client.job(job_id)
        assert job["live"]["problem"] is None
        return job["live"]["frames_shown"] == frames and job

    return eventually(shown)


def lit_error(estimate):
    return error_of(estimate[SCAN.lit], SCAN.sample[SCAN.lit])


def test_the_image_grows_and_ends_as_from_one_upload(service, client, http, in_one_upload):
    job = client.submit(OPERATOR, open=True)
    job_id, shapes = job["id"], []
    assert {"frames", "close", "stop"} <= job["links"].keys()
    for first in (0, 32):
        for _ in range(2):
            rows = slice(first, first + 32)
            told = client.add_frames(
                job_id, FRAMES[rows], POSITIONS[rows], idempotency_key=f"{first}"
            )
        assert told["live"]["frames"] == first + 32
        when_shown(client, job_id, first + 32)
        preview = http.get(f"/jobs/{job_id}/preview")
        assert preview.headers["robustam-frames"] == str(first + 32)
        shapes.append(loaded(preview).shape)
    assert shapes[0] < shapes[1] == in_one_upload.estimate.shape
    assert lit_error(loaded(preview)) < 0.4 * lit_error(np.ones(shapes[1]))
    with closing(service.ledger()) as ledger:
        assert "token:0" not in ledger.job(job_id, "local")  # it waits, and holds no slot

    assert client.close_scan(job_id)["live"]["open"] is False
    result = client.result(job_id)
    np.testing.assert_array_equal(result.estimate, in_one_upload.estimate)
    assert (result.verdict, len(result.trace)) == (in_one_upload.verdict, len(in_one_upload.trace))
    assert client.job(job_id)["inputs"]["intensities"]["dtype"] == FRAMES.dtype.name
    repeat = client.add_frames(job_id, FRAMES[:32], POSITIONS[:32], idempotency_key="0")
    assert repeat["live"]["frames"] == 64
    with pytest.raises(ServiceError, match="takes no more frames"):
        client.add_frames(job_id, FRAMES[0], POSITIONS[0])
    assert client.close_scan(job_id)["status"] == "succeeded"


def test_a_bad_piece_is_refused_and_changes_nothing(client, http):
    job_id = client.submit(
        OPERATOR | {"positions": POSITIONS[:2]}, intensities=FRAMES[:2], open=True
    )["id"]
    client.add_frames(job_id, FRAMES[2], POSITIONS[2], idempotency_key="third")
    frame, position = npy(FRAMES[3]), npy(POSITIONS[3])
    for words, key, parts in [
        ("the scan's are 32 x 32", "a", {"intensities": npy(FRAMES[3, 1:]), "positions": position}),
        (
            "These are 32 x 32 float16",
            "a",
            {"intensities": npy(np.float16(FRAMES[3] > 0)), "positions": position},
        ),
        ("0 positions for 1 frames", "a", {"intensities": frame}),
        ("2 positions for 1 frames", "a", {"intensities": frame, "positions": npy(POSITIONS[:2])}),
        ("finite", "a", {"intensities": frame, "positions": npy(np.array([1, np.nan]))}),
        ("named x, y", "a", {"intensities": frame, "positions": b"x,y\n1,2\n"}),
        ("no frames", "a", {"positions": position}),
        ("nothing but", "a", {"intensities": frame, "positions": position, "dark": frame}),
        ("other frames", "third", {"intensities": frame, "positions": position}),
    ]:
        response = http.post(
            f"/jobs/{job_id}/frames", files=parts, headers={"Idempotency-Key": key}
        )
        assert words in refusal(response)
    assert client.cancel(job_id)["live"]["frames"] == 3
    again = client.rerun(job_id, max_iterations=1)
    assert again["inputs"]["intensities"]["shape"] == [3, 32, 32]
    assert "no open scan" in refusal(http.post(f"/jobs/{again['id']}/close"), 409)
    matrix = {"operator": {"type": "matrix", "matrix": [[1]]}, "open": True}
    assert "Only a scan" in refusal(http.post("/recover", json=matrix))


def test_a_feed_keeps_the_order_and_ends_at_a_refusal(client):
    job_id = client.submit(OPERATOR, open=True)["id"]
    buffer = FRAMES[0].copy()
    with client.feed(job_id) as feed:
        for frame, position in zip(FRAMES[:40], POSITIONS, strict=False):
            buffer[...] = frame
            feed.add(buffer, position)
        with pytest.raises(InputError, match="1 positions for 2 frames"):
            feed.add(FRAMES[:2], POSITIONS[0])
    assert feed.acknowledged == 40

    def feed_an_odd_frame():
        with client.feed(job_id) as feed:
            feed.add(FRAMES[40:], POSITIONS[40:])
            feed.add(FRAMES[0].astype(float), POSITIONS[0])
            feed.add(FRAMES[1], POSITIONS[1])

    with pytest.raises(ServiceError, match="These are 32 x 32 float64"):
        feed_an_odd_frame()
    assert client.cancel(job_id)["live"]["frames"] == 64
    again = client.rerun(job_id, max_iterations=1)["id"]
    whole = client.recover(
        OPERATOR | {"positions": POSITIONS}, intensities=FRAMES, max_iterations=1
    )
    np.testing.assert_array_equal(client.result(again).estimate, whole.estimate)


def test_a_first_frame_is_not_blamed_on_its_position(client):
    job_id = client.submit(OPERATOR, open=True)["id"]
    client.add_frames(job_id, FRAMES[0], POSITIONS[0])
    problem = eventually(lambda: client.job(job_id)["live"]["problem"])
    assert problem["cause"] == "One frame gives no image yet."
    client.add_frames(job_id, FRAMES[1:9], POSITIONS[1:9])
    eventually(lambda: client.job(job_id)["live"]["frames_shown"] == 9)
    assert client.cancel(job_id)["live"]["problem"] is None


def test_a_round_that_fails_loses_no_frame(client, in_one_upload):
    job_id = client.submit(OPERATOR | {"positions_unit": "um"}, open=True)["id"]
    client.add_frames(job_id, FRAMES[:9], POSITIONS[:9])
    problem = eventually(lambda: client.job(job_id)["live"]["problem"])
    assert problem["field"] == "operator.propagation"
    client.add_frames(job_id, FRAMES[9:], POSITIONS[9:])
    client.close_scan(job_id)
    with pytest.raises(JobError, match="positions are lengths"):
        client.result(job_id)
    mended = client.result(client.rerun(job_id, {"positions_unit": None})["id"])
    np.testing.assert_array_equal(mended.estimate, in_one_upload.estimate)


def test_a_stop_keeps_what_the_rounds_reached(client):
    assert client.stop(client.submit(OPERATOR, open=True)["id"])["status"] == "cancelled"
    raster = {"raster": {"shape": [9, 8], "step": 0.11 * 32}}
    job_id = client.submit(OPERATOR | raster, intensities=FRAMES, open=True)["id"]
    assert when_shown(client, job_id, 64)["live"]["frames_planned"] == 72
    with pytest.raises(ServiceError, match="no place for 9 more"):
        client.add_frames(job_id, FRAMES[:9])
    shown = client.preview(job_id)
    client.stop(job_id)
    result = client.result(job_id)
    assert not result.converged
    assert "Only the first 64 of the 72" in " ".join(result.warnings)
    assert error_of(result.estimate[SCAN.lit], shown[SCAN.lit]) < 0.01


def test_a_watched_folder_feeds_one_scan(service, tmp_path, in_one_upload):
    np.save(tmp_path / "probe.npy", SCAN.modes[0])
    np.save(tmp_path / "plan.npy", POSITIONS)
    (tmp_path / "scan.json").write_text(
        json.dumps({"operator": {"probe": "probe.npy", "positions": "plan.npy"}})
    )
    command = [sys.executable, "-m", "robustam", "watch", tmp_path, "--live", "--settle", "0.1"]
    command += [
        "--request",
        tmp_path / "scan.json",
        "--server",
        service.url,
        "--close-after",
        "600",
    ]

    def write(numbers):
        for number in numbers:
            np.save(tmp_path / f"line_{number + 7}.npy", FRAMES[8 * number : 8 * number + 8])

    write(range(5))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        job_id = next(line for line in watcher.stdout if line.startswith("job")).split()[1]
        watcher.kill()
    write(range(5, 8))
    assert subprocess.run(command, timeout=120).returncode == 0
    assert json.loads((tmp_path / "scan.result.json").read_text())["id"] == job_id
    np.testing.assert_array_equal(np.load(tmp_path / "scan.estimate.npy"), in_one_upload.estimate)
