"""The commands that run and administer the service."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from robustam.cli import arguments
from robustam.errors import InputError

if TYPE_CHECKING:
    from robustam.settings import Settings

_FLAGS = {
    "host": (str, "default 127.0.0.1; any other needs API keys"),
    "port": (int, "default 8000"),
    "workers": (int, "jobs at once; of several, one takes only small jobs"),
    "redis_url": (str, "such as redis://host:6379/0"),
    "data_dir": (Path, "default ~/.local/share/robustam"),
}


def add_commands(add: arguments.AddCommand) -> None:
    parser = add("demo", help="recover a flawed scan through a temporary service")
    parser.set_defaults(run=_demo)
    parser.add_argument("-o", "--output", type=Path, default=Path("robustam-demo.png"))

    for name, meaning, flags in (
        ("serve", "run the API, workers and an embedded broker", _FLAGS),
        ("api", "run the API alone, on your Redis", ("host", "port", "redis_url", "data_dir")),
        ("worker", "run workers alone, on your Redis", ("workers", "redis_url", "data_dir")),
        ("keys", "create, list or revoke API keys", ("data_dir",)),
    ):
        parser = add(
            name, help=meaning, epilog="Each flag is also a variable, such as ROBUSTAM_DATA_DIR."
        )
        parser.set_defaults(
            run={"serve": _serve, "keys": _keys}.get(name, _run_apart), command=name
        )
        for flag in flags:
            parser.add_argument(
                f"--{flag.replace('_', '-')}", type=_FLAGS[flag][0], help=_FLAGS[flag][1]
            )
    parser.add_argument("action", choices=("create", "list", "revoke"))
    parser.add_argument("name", nargs="?", help="whose key it is")


def _settings(options: argparse.Namespace) -> "Settings":
    from pydantic import ValidationError

    from robustam.settings import Settings

    try:
        return Settings(
            **{name: v for name in _FLAGS if (v := getattr(options, name, None)) is not None}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(
            f"ROBUSTAM_{str(fault['loc'][0]).upper()}", f"{fault['msg']}.", "Correct the setting."
        ) from None


def _demo(options: argparse.Namespace) -> int:
    from robustam.cli.demo import demo

    return 0 if demo(options.output) else 1


def _serve(options: argparse.Namespace) -> None:
    from robustam.server import logs
    from robustam.server.supervisor import serve

    settings = _settings(options)
    logs.configure(settings.log_level)
    serve(settings)


def _run_apart(options: argparse.Namespace) -> None:
    from robustam.server.processes import module_command
    from robustam.store.store import open_files

    settings = _settings(options)
    if not settings.redis_url:
        cause = f"`robustam {options.command}` needs a Redis to share."
        raise InputError(
            "ROBUSTAM_REDIS_URL", cause, "Set it, or run everything with `robustam serve`."
        )
    open_files(settings)
    command = module_command("app" if options.command == "api" else "worker")
    os.execve(command[0], command, settings.as_environment())


def _keys(options: argparse.Namespace) -> None:
    from robustam.store.keys import Keys
    from robustam.store.store import open_files

    settings = _settings(options)
    if options.action != "create" and not (settings.s3_url or settings.data_dir.is_dir()):
        raise InputError(
            "--data-dir", f"{settings.data_dir} does not exist.", "Name the server's data folder."
        )
    keys = Keys(open_files(settings))
    if options.action == "list":
        for record in sorted(keys.records().values(), key=lambda record: record["name"]):
            print(f"{record['name']:24} created {record['created']}")
    elif not options.name:
        raise InputError("name", "It is missing.", f"Run: robustam keys {options.action} NAME")
    elif options.action == "create":
        print(keys.create(options.name))
    else:
        keys.revoke(options.name)
        print(f"Revoked {options.name}.")
