"""What the page draws from."""

import json

import numpy as np
import pytest

from robustam.simulate import focus, microscopes, patterns, scans
from tests.support import npy, refusal, upload


def tiled_microscope():
    request = microscopes.simulated_microscope(microscopes.Recipe((40, 70), leds=3)).request()
    request["operator"]["tile_size"] = 48
    return request


REQUESTS = {
    "scan": lambda: scans.simulated_scan(scans.Recipe((32, 32), 49)).request(),
    "tiles": tiled_microscope,
    "pattern": lambda: patterns.pattern_problem((33, 40)).request(),
    "series": lambda: focus.simulated_series(focus.SeriesRecipe((32, 40))).request,
    "pupil": lambda: focus.simulated_bead(focus.BeadRecipe((32, 32), photons=1e7)).request,
}


def planes(response):
    assert response.status_code == 200, response.text
    about = json.loads(response.headers["Robustam-Plane"])
    return np.frombuffer(response.content, about["dtype"]).reshape(-1, *about["shape"]), about


@pytest.mark.parametrize("model", REQUESTS)
def test_a_frame_lies_beside_its_own_fit(client, http, model):
    request = REQUESTS[model]()
    sent = request["intensities"].reshape(-1, *request["intensities"].shape[-2:])
    job_id, index = client.recover(**request, max_iterations=40).job_id, len(sent) // 3
    (measured, outliers, fitted), about = planes(http.get(f"/page/jobs/{job_id}/frames/{index}"))
    assert (about["names"], about["slices"]) == (["measured", "outliers", "fitted"], len(sent))
    np.testing.assert_allclose(measured, sent[index], rtol=1e-6)
    assert np.linalg.norm(fitted - measured) < 0.5 * np.linalg.norm(measured - measured.mean())
    assert outliers.mean() < 0.2
    refusal(http.get(f"/page/jobs/{job_id}/frames/{len(sent)}"))


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_volume_is_cut_along_any_axis_in_any_unit(http, axis, unit):
    volume = unit * np.random.default_rng(0).random((5, 6, 7))
    array_id = upload(http, ("volume.npy", npy(volume))).json()["id"]
    cut = http.get(f"/page/arrays/{array_id}/plane", params={"axis": axis, "index": 3})
    np.testing.assert_allclose(planes(cut)[0][0], volume.take(3, axis), rtol=1e-6)
