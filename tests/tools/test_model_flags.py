"""Each model's flags, its help and its simulation."""

import json

import h5py
import numpy as np
import pytest

from robustam.cli import main, parser
from robustam.cli.models import MODELS
from robustam.cli.request import request_of
from robustam.simulate.detectors import image_error


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def request(line):
    return request_of(parser().parse_args(["recover", *line.split()]))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_model_has_its_help(model, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["recover", "--model", model.name, "--help"])
    text = capsys.readouterr().out
    assert all(flag.text in text for flag in model.flags)
    assert ("--signs" in text) == (model.name == "hadamard")
    assert request(f"--model={model.name}")["operator"] == {"type": model.type}
    assert parser().parse_args(["recover", *model.example.split()]).run
    if model.simulation:
        with pytest.raises(SystemExit, match="0"):
            main(["simulate", model.name, "--help"])
        text = capsys.readouterr().out
        assert all(flag.text in text for flag in model.simulation.flags)


def test_flags_fill_the_request():
    made = request("a.h5 --modes 2 --no-refine-positions --step -2um 3 um --nonnegative --dark 9")
    assert made.pop("intensities").paths[0].name == "a.h5"
    operator = {"modes": "2", "refine_positions": False, "raster": {"step": ["-2um", "3 um"]}}
    assert made == {"operator": operator | {"type": "ptychography"}, "nonnegative": True, "dark": 9}
    assert request("A.npy --intensities I.npy")["operator"]["matrix"].paths[0].name == "A.npy"


def test_flags_of_two_models_are_refused(capsys):
    assert main(["recover", "--masks", "m.npy", "--modes", "2"]) == 2
    assert "--modes with --masks" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["--path raster --frame 31 36", "--near-field --frame 32"])
def test_a_simulated_scan_is_one_file(flags, capsys):
    assert main(["simulate", "scan", "--frames", "64", *flags.split()]) == 0
    assert capsys.readouterr().out.endswith("robustam recover scan.cxi\n")
    assert main(["recover", "scan.cxi", "--modes", "1", "--no-picture", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pixel_size"]
    with h5py.File("scan.cxi") as file:
        truth = file["simulation/sample"][()]
    middle = np.pad(np.ones(np.subtract(truth.shape, 32), bool), 16)
    assert image_error(np.load("estimate.npy"), truth, middle) < 0.2
