"""Taking one picture, and saving it."""

import argparse
import sys
from pathlib import Path

from gpialignd.cli.connection import Subparsers, add_command
from gpialignd.cli.following import add_run_options, follow, submit
from gpialignd.cli.output import printable, show
from gpialignd.cli.wording import levels, run_summary
from gpialignd.client import Client
from gpialignd.errors import BadInput, GpialignError
from gpialignd.files import check_writable, write_whole
from gpialignd.report.fetching import fetch_frame_file


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "expose", "take a picture, and save it as FITS", _expose)
    parser.add_argument("camera")
    parser.add_argument("exposure_s", type=float)
    parser.add_argument("--frames", type=int, help="average this many")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: RUN.fits")
    add_run_options(parser)


def _expose(args: argparse.Namespace, client: Client) -> int:
    if args.output:
        if args.no_wait:
            raise BadInput("--output has to wait for the picture, so leave out --no-wait")
        check_writable(args.output)
    if (run_id := submit(args, client, "expose")) is None:
        return 0
    if (run := follow(client, run_id))["state"] != "succeeded":
        show(args, run, run_summary(run))
        return 1
    (step,) = client.request("get_run", {"run_id": run_id})["steps"]
    result = run | {key: step.get(key) for key in ("peak", "saturated_share")} | {"file": None}
    lines, path = [run_summary(run), levels(step)], args.output or Path(f"{run_id}.fits")
    try:
        write_whole(path, fetch_frame_file(client, run_id, step["step"]))
        result["file"] = str(path)
        lines.append(f"wrote {path}")
    except GpialignError as error:
        if args.output:
            raise
        print(printable(f"gpialign: no file was saved: {error}"), file=sys.stderr)
    show(args, result, "\n".join(lines))
    return 0
