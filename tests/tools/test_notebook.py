"""What Python shows of a result, and what it says to a slip."""

import base64
import io
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from PIL import Image

import robustam
from robustam.simulate.detectors import image_error
from robustam.simulate.least_squares import rpie
from robustam.simulate.scans import Recipe, simulated_scan
from tests.support import post, refusal, small_problem


@pytest.fixture(scope="module")
def result():
    p = small_problem()
    return robustam.recover(p.matrix, p.amplitudes)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_a_result_shows_itself(result):
    page = replace(result, warnings=["<script>.csv was read"])._repr_html_()
    assert "<li>&lt;script&gt;.csv" in page
    assert (
        Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', page)[1]))).width > 800
    )


def test_plot_needs_no_path(result, monkeypatch):
    pyplot.switch_backend("agg")
    figure = result.plot()
    assert figure is pyplot.gcf()
    pyplot.close(figure)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    assert not pyplot.get_fignums()


def test_a_figure_has_the_probe_and_a_scale_bar(result, tmp_path):
    image = np.exp(1j * np.random.default_rng(0).random((40, 70)))
    scan = replace(result, estimate=image, probe=image[:16, :16], pixel_size=[1e-7, 1e-7])
    figure = scan.plot(tmp_path / "a.png")
    assert {"2 µm", "500 nm", "probe, with its phase as hue"} <= set(texts(figure))
    (bar,) = figure.axes[0].artists
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(20)
    volume = replace(result, estimate=np.ones((4, 5, 6)))
    assert "estimate, middle sections" in texts(volume.plot(tmp_path / "a.png"))


def test_names_complete():
    assert {"recover", "Result", "Client", "File"} <= set(dir(robustam))


def test_mask_suggests_bad_pixels(http):
    p = small_problem()
    with pytest.raises(robustam.InputError, match="bad_pixels"):
        robustam.recover(p.matrix, p.amplitudes, mask=p.outliers)
    response = post(http, matrix=p.matrix, amplitudes=p.amplitudes, mask=p.outliers)
    assert '"bad_pixels" (true where bad)' in refusal(response)


def test_the_demos_least_squares_is_sound_on_flawless_data():
    scan = simulated_scan(Recipe(frame=(32, 32), frames=64, step=0.125, path="raster"))
    estimate = rpie(scan.exposure.readings, scan.positions, scan.modes[0], 40)
    assert image_error(estimate, scan.sample, scan.lit) < 0.1
