"""A run as one HTML page, for the night log."""

import argparse
from pathlib import Path

from gpialignd.cli.connection import RUN_HELP, Subparsers, add_command
from gpialignd.cli.output import show
from gpialignd.client import Client
from gpialignd.files import write_whole
from gpialignd.report.fetching import fetch_report


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "report", "write a run as one HTML page", _report)
    parser.add_argument("run_id", metavar="RUN", help=RUN_HELP)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: RUN.html")


def _report(args: argparse.Namespace, client: Client) -> int:
    run, page = fetch_report(client, args.run_id)
    write_whole(path := args.output or Path(f"{args.run_id}.html"), page)
    result = {"run_id": run["run_id"], "state": run["state"], "report": str(path)}
    show(args, result, f"wrote {path}")
    return 0
