"""An image whose work splits is solved in parts, with the same result."""

from dataclasses import replace

import numpy as np
import pytest

from robustam import JobError, recover
from robustam.simulate.detectors import image_error
from robustam.simulate.microscopes import Recipe, simulated_microscope
from tests.support import eventually, pattern_in_shares

PATTERN = pattern_in_shares()


def test_several_workers_give_the_result_of_one_process(client):
    job = client.submit(**PATTERN, max_iterations=2)
    result, alone = client.result(job["id"]), recover(**PATTERN, max_iterations=2)
    assert job["parts"] == client.job(job["id"])["parts_done"] == 2
    np.testing.assert_array_equal(result.estimate, alone.estimate)
    assert [entry["iteration"] for entry in result.trace] == [*range(1, len(alone.trace) + 1)]
    assert result.solve_seconds >= result.trace[-1]["seconds"]


@pytest.mark.parametrize("ending", ["stop", "time limit", "cancel"])
def test_parts_end_early(client, ending):
    limit = {"time_limit": 0.01} if ending == "time limit" else {}
    job_id = client.submit(**PATTERN, **limit)["id"]
    if not limit:
        eventually(lambda: "preview" in client.job(job_id)["links"])
        assert client.preview(job_id).shape == PATTERN["intensities"].shape
        getattr(client, ending)(job_id)
    if ending == "cancel":
        with pytest.raises(JobError, match="cancelled"):
            client.result(job_id)
        return
    result = client.result(job_id)
    assert not result.converged
    assert ending in " ".join(result.warnings)
    assert result.estimate.any()


def test_each_tile_of_a_field_has_its_own_angles_and_focus(client):
    recipe = Recipe((40, 76), leds=7, distance=0.04, spherical=True)
    left, right = (simulated_microscope(replace(recipe, defocus=z), 2) for z in (0, 1e-5))
    request, share = left.request(), np.clip((np.arange(76) - 28) / 20, 0, 1)
    request["intensities"] = np.rint(
        (1 - share) * left.exposure.readings + share * right.exposure.readings
    )
    request["operator"]["tile_size"] = 48
    job = client.submit(**request)
    result = client.result(job["id"])
    assert (job["parts"], result.verdict) == (2, "noisy")
    assert [t["defocus"] for t in result.found["tiles"]] == pytest.approx([0, 1e-5], abs=3e-6)
    # The left tile's middle lies 14 pixels of 1.6 um from the field's.
    offsets = np.median(result.illumination - left.sines, axis=0)
    assert offsets == pytest.approx([0, 14 * 1.6e-6 / recipe.distance], abs=2.5e-4)
    inner = np.pad(np.ones(np.subtract(left.sample.shape, 16), bool), 8)
    assert image_error(result.estimate, left.sample, inner) < 0.2
