"""`robustam demo`: a corrupted image, recovered through the real API and a real worker."""

import tempfile
from pathlib import Path

from robustam.cli.recover import describe
from robustam.client.session import Client
from robustam.errors import InputError
from robustam.result.figure import result_figure
from robustam.server.temporary import temporary_service
from robustam.simulate import simulated_request

_SIDE, _MODULATIONS, _CORRUPTED = 256, 8, 0.25


def demo(picture: Path) -> bool:
    if not picture.parent.is_dir() or picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(
            "--output", f"{picture} cannot be written.", "Name a .png in a folder that exists."
        )
    request = simulated_request("hadamard", _SIDE, _MODULATIONS, _CORRUPTED, "shuffle", 0, False, 7)
    print(
        "Starting the API, a worker and the broker. The first start compiles the kernels.",
        flush=True,
    )
    with (
        tempfile.TemporaryDirectory(prefix="robustam-") as folder,
        temporary_service(Path(folder)) as (url, _),
    ):
        print(
            f"Sending {request['amplitudes'].size:,} Hadamard amplitudes of a {_SIDE} x "
            f"{_SIDE} image, "
            f"{_CORRUPTED:.0%} of them replaced by plausible wrong values, to {url}/recover",
            flush=True,
        )
        with Client(url, api_key="") as client:
            result = client.recover(**request)
    result_figure(result, request["reference"]).savefig(picture, dpi=110)
    print(f"{describe(result)}\nWrote {picture.resolve()}")
    return result.verdict == "exact"
