import json
import re
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from PIL import Image

from robustam.cli import main
from tests.support import error_of, when_tracing


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", ".", "--size", "20"]) == 0
    capsys.readouterr()


def test_help_loads_no_solver():
    script = "import sys; from robustam import cli; cli.parser().format_help(); print(*sys.modules)"
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "argparse" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "httpx", "celery"}


@pytest.mark.parametrize("remote", [False, True])
def test_files_in_and_estimate_and_picture_out(service, capsys, remote):
    assert (
        main(
            [
                "recover",
                "matrix.npy",
                "amplitudes.npy",
                "--json",
                *(["--server", service.url] * remote),
            ]
        )
        == 0
    )
    answer = json.loads(capsys.readouterr().out)
    assert (answer["verdict"], bool(answer["job_id"])) == ("exact", remote)
    assert error_of(np.load("estimate.npy"), np.load("reference.npy")) < 1e-6
    with Image.open(answer["picture"]) as picture:
        assert picture.width > 800


def test_the_exit_status_tells_what_happened(capsys):
    np.save("noise.npy", np.random.default_rng(0).permutation(np.load("amplitudes.npy")))
    assert main(["recover", "matrix.npy", "noise.npy", "--no-picture"]) == 3
    assert "add measurements" in capsys.readouterr().err
    assert main(["recover", "matrix.npy", "reference.npy", "--json"]) == 2
    assert json.loads(capsys.readouterr().out)["error"]["field"] == "amplitudes"
    assert main(["recover", "matrix.npy", "absent.npy"]) == 2
    assert main(["recover", "matrix.npy", "amplitudes.npy", "-o", "x.doc"]) == 2


def test_an_input_is_never_overwritten(tmp_path):
    np.savez("both.npz", A=np.load("matrix.npy"), b=np.load("amplitudes.npy"))
    (tmp_path / "meas.png").write_bytes((tmp_path / "amplitudes.npy").read_bytes())
    assert main(["recover", "both.npz:A", "both.npz:b", "-o", "./both.npz"]) == 2
    assert main(["recover", "matrix.npy", "meas.png", "-o", "meas.npy"]) == 2
    assert main(["recover", "both.npz:A", "meas.png", "--no-picture"]) == 0


def test_jobs(service, client, capsys):
    job = client.recover("matrix.npy", "amplitudes.npy", label="\x1b[2Jrun").job_id
    server = ["--server", service.url]
    assert main(["jobs", *server, "--limit", "1"]) == 0
    line = capsys.readouterr().out
    assert line.startswith(job)
    assert "\x1b" not in line
    assert main(["jobs", "fetch", job, "-o", "x.csv", "--no-picture", *server]) == 0
    assert error_of(np.loadtxt("x.csv"), np.load("reference.npy")) < 1e-6
    assert [main(["jobs", action, job, *server]) for action in ("delete", "show")] == [0, 1]


def test_inspect(capsys):
    np.savez("two.npz", a=np.ones((2, 3)), b=np.arange(4))
    assert main(["inspect", "two.npz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"arrays": {"a": [2, 3], "b": [4]}}
    assert main(["inspect", "two.npz:b", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sum"] == 6


def test_a_matrix_beside_intensities_and_a_dark_level(capsys):
    np.save("counts.npy", np.load("amplitudes.npy") ** 2 + 100)
    flags = ["recover", "matrix.npy", "--intensities", "counts.npy", "--no-picture"]
    assert main([*flags, "--dark", "100"]) == 0
    assert error_of(np.load("estimate.npy"), np.load("reference.npy")) < 1e-6
    assert main([*flags, "--mask", "counts.npy"]) == 2
    assert "--bad-pixels" in capsys.readouterr().err


def test_ctrl_c_says_what_became_of_a_job(service, client):
    flags = "--request request.json --no-refine --tolerance 0 --max-iterations 1000000000"
    command = [sys.executable, "-m", "robustam", "recover", *flags.split(), "--server", service.url]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background run ignores it
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        job = process.stderr.readline().split()[1]
        when_tracing(client, job)
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    assert process.returncode == 130
    assert f"Job {job} goes on" in said
    for action in ("stop", "fetch"):
        offered = re.search(f"robustam (jobs {action} .*?) +#", said)[1]
        assert main(offered.split()) in (0, 3)
    assert np.load("estimate.npy").shape == (20,)


def test_a_wrong_flag_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit):
        main(["recover", "frames.npy", "--outptu", "image.h5"])
    assert "Did you mean --output? See robustam recover" in capsys.readouterr().err


def test_inspect_gives_lengths_with_their_units(tmp_path, capsys):
    main(["simulate", "scan", str(tmp_path / "scan.cxi"), "--frame", "16", "--frames", "9"])
    main(["inspect", str(tmp_path / "scan.cxi")])
    assert "pixel_size: 75 um" in capsys.readouterr().out
