"""`robustam jobs` and `robustam watch`."""

import argparse
import itertools
import os
import sys

from robustam.cli import arguments, recover
from robustam.errors import InputError, printable


def add_commands(add: arguments.AddCommand) -> None:
    parser = add("jobs", help="list, show, fetch, stop, cancel or delete a server's jobs")
    parser.set_defaults(run=_jobs)
    parser.add_argument(
        "action",
        nargs="?",
        default="list",
        choices=("list", "show", "fetch", "stop", "cancel", "delete"),
    )
    parser.add_argument("id", nargs="?", help="the job, for all but list")
    parser.add_argument("--status", help="list only these")
    parser.add_argument("--limit", type=int, default=20, help="how many to list (default: 20)")
    recover.add_outputs(parser)
    arguments.add_server(parser)

    parser = add(
        "watch",
        help="submit each file that appears in a folder",
        description=(
            "Submit each file once it is completely written, and write its result beside it."
        ),
    )
    parser.set_defaults(run=_watch)
    parser.add_argument("folder", metavar="FOLDER")
    parser.add_argument(
        "--request",
        "--template",
        required=True,
        metavar="JSON",
        help="the request, or a file with it",
    )
    parser.add_argument(
        "--field",
        choices=("amplitudes", "intensities"),
        help="what the files hold, unless the request says",
    )
    parser.add_argument("--pattern", default="*", help="which files (default: all)")
    parser.add_argument(
        "--settle",
        type=float,
        default=2,
        metavar="SECONDS",
        help="a file must rest this long (default: 2)",
    )
    parser.add_argument(
        "--live",
        action="store_true",
        help="the files are the frames of one scan, whose image forms as they arrive",
    )
    parser.add_argument(
        "--close-after",
        type=float,
        default=60,
        metavar="SECONDS",
        help="with --live, the scan is over when no file has come for this long (default: 60)",
    )
    parser.add_argument("--format", default="npy", help="of the estimates (default: npy)")
    arguments.add_server(parser)


def _jobs(options: argparse.Namespace) -> int:
    if options.action != "list" and not options.id:
        raise InputError("id", f"{options.action} needs a job.", "See `robustam jobs` for the ids.")
    if options.action == "fetch":
        recover.check_outputs(options)
        return recover.fetch(options.id, options)
    with arguments.client(options) as client:
        if options.action == "delete":
            client.delete(options.id)
        elif options.action == "show":
            arguments.print_json(client.job(options.id))
        else:
            end = client.stop if options.action == "stop" else client.cancel
            found = client.jobs(options.status) if options.action == "list" else [end(options.id)]
            jobs = list(itertools.islice(found, max(options.limit, 1)))
            if options.json:
                arguments.print_json(jobs)
            for job in () if options.json else jobs:
                label = printable(job["label"] or "")
                print(
                    f"{job['id']}  {job['created_at'][:19]}Z  {job['status']:9}  "
                    f"{job['verdict'] or '':10}  {label}"
                )
    return 0


def _watch(options: argparse.Namespace) -> None:
    from robustam.server.processes import module_command

    command = module_command("worker.inbox", *sys.argv[1:])
    os.execv(command[0], command)
