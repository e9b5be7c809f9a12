"""Commissioning a bench, and saving what it finds."""

import argparse
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gpialignd.cli.connection import Subparsers, add_command, add_mode
from gpialignd.cli.findings_file import check_target, findings_file
from gpialignd.cli.following import add_run_options, follow, submit
from gpialignd.cli.output import printable, show
from gpialignd.cli.wording import run_summary
from gpialignd.client import Client
from gpialignd.errors import BadInput
from gpialignd.files import write_whole


def add_parser(subparsers: Subparsers) -> None:
    help = "measure the bench, and find whatever the configuration leaves out"
    parser = add_mode(add_command(subparsers, "commission", help, _commission))
    add_run_options(parser)
    parser.add_argument(
        "--write", type=Path, metavar="FILE", help="save the findings as YAML that extends yours"
    )


def stage_printer(client: Client) -> Callable[[Mapping[str, Any]], None]:
    """For following a commissioning, whose hundreds of steps would say little."""
    titles, printed = client.request("describe").get("commissioning_stages", ()), 0

    def print_stages(run: Mapping[str, Any]) -> None:
        nonlocal printed
        named = re.match(r"stage (\d+)", run["progress"] or "")
        reached = len(titles) if run["state"] == "succeeded" else int(named[1]) if named else 0
        for title in titles[printed:reached]:  # A short stage can pass between two looks.
            printed += 1
            print(printable(f"stage {printed} of {len(titles)}, {title}"), flush=True)

    return print_stages


def _commission(args: argparse.Namespace, client: Client) -> int:
    extended = [Path(each) for each in client.request("describe")["config_files"]]
    if args.write:
        if args.no_wait:
            raise BadInput("--write has to wait for the findings, so leave out --no-wait")
        check_target(args.write, extended)
    if (run_id := submit(args, client, "commission")) is None:
        return 0
    run = follow(client, run_id, on_run=None if args.json else stage_printer(client))
    show(args, run, run_summary(run))
    if run["state"] != "succeeded":
        return 1
    if args.write:
        write_whole(args.write, findings_file(run, args.write, extended[0]).encode())
    if not args.json:
        wrote = f"wrote {args.write}\n" if args.write else ""
        print(printable(f"{wrote}'gpialign report {run['run_id']}' draws each finding"))
    return 0
