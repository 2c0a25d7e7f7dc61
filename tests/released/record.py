"""Records this version's interface and a small data folder, for later versions to honour."""

import inspect
import json
import tarfile
import tempfile
from pathlib import Path

import robustam
from benchmarks.deployment import Deployment
from robustam import Client, cli
from robustam.settings import Settings
from robustam.store.keys import Keys
from robustam.store.store import open_files
from tests.support import ENDLESS, small_problem, when_tracing

HERE = Path(__file__).parent


def surface():
    """Every command and flag, setting, and public name with its parameters."""
    commands = cli.parser()._subparsers._group_actions[0].choices
    names = [
        f"{name} {flag}"
        for name, parser in commands.items()
        for flag in parser._option_string_actions
    ]
    names += [f"setting {name}" for name in Settings.model_fields]
    for name in robustam.__all__:
        item = getattr(robustam, name)
        members = {
            f"{name}.{n}": m for n, m in vars(item).items() if n[0] != "_" and inspect.isfunction(m)
        }
        for title, member in ({name: item} | members).items():
            parameters = inspect.signature(member).parameters if title != "RobustamError" else ()
            names += [title, *(f"{title}({parameter})" for parameter in parameters)]
    return sorted(names)


def main():
    target, p = HERE / robustam.__version__, small_problem()
    target.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        with Deployment(Path(folder), drain_seconds=0) as service, service.http() as http:
            key = Keys(open_files(Settings(data_dir=service.data))).create("released")
            with Client(service.url, key) as client:
                matrix = client.upload(p.matrix)
                ended = [
                    client.submit(matrix, p.amplitudes, idempotency_key="first", label="Größe")[
                        "id"
                    ],
                    client.submit(
                        matrix, [p.amplitudes] * 2, batch_axis=0, signal="complex", max_iterations=9
                    )["id"],
                    client.submit(0 * p.matrix, p.amplitudes)["id"],
                ]
                jobs = [client.job(job, wait=60) for job in ended]
                interrupted = when_tracing(
                    client,
                    client.submit(
                        matrix, p.amplitudes, options=ENDLESS, max_iterations=900_000, time_limit=2
                    )["id"],
                )
                queued = client.submit(matrix, p.amplitudes)
            (target / "openapi.json").write_text(
                json.dumps(http.get("/openapi.json").json(), indent=1)
            )
        with tarfile.open(target / "data.tar.gz", "w:gz") as archive:
            archive.add(service.data, "data")
    expected = {
        "key": key,
        "array": matrix,
        "ended": jobs,
        "unfinished": [interrupted["id"], queued["id"]],
    }
    (target / "expected.json").write_text(json.dumps(expected))
    (target / "surface.json").write_text(json.dumps(surface(), indent=0))


if __name__ == "__main__":
    main()
