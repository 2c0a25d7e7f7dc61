"""An image whose work splits is solved in parts, with the same result."""

import numpy as np
import pytest

from robustam import JobError, recover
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
