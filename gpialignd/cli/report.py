"""A run as one HTML page, for the night log."""

import argparse
from pathlib import Path

from gpialignd.cli.connection import Subparsers, add_command
from gpialignd.cli.output import show
from gpialignd.client import Client
from gpialignd.files import write_whole
from gpialignd.protocol.wire import run_title


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "report", "write a run as one HTML page", _report)
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: RUN.html")


def _report(args: argparse.Namespace, client: Client) -> int:
    from gpialignd.cli.pictures import fetch_pictured_run
    from gpialignd.report.page import render_report

    run, views = fetch_pictured_run(client, args.run_id)
    path = args.output or Path(f"{args.run_id}.html")
    page = render_report(run_title(run), run, views)
    write_whole(path, page.encode(errors="backslashreplace"))
    result = {"run_id": run["run_id"], "state": run["state"], "report": str(path)}
    show(args, result, f"wrote {path}")
    return 0
