"""Commands that look back at archived runs."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpialignd.cli import wording
from gpialignd.cli.connection import RUN_HELP, Subparsers, add_command
from gpialignd.cli.output import as_csv, show, table, write_csv
from gpialignd.client import Client
from gpialignd.errors import BadInput
from gpialignd.protocol.wording import run_title

_FILTERS = {
    "command": "run",
    "sequence": "all",
    "mode": "H",
    "state": "failed",
    "requester": "console",
    "day": "2026-01-31",
}
_PAGE = 500
_SHOWN_BY_DEFAULT = 20
_REPLAY_PATIENCE_S = 600.0
_OF_THE_RUN = (
    *("run_id", "submitted_at", "finished_at", "command", "sequence", "mode", "state"),
    *("requester", "simulated", "temperature_c", "zenith_angle_deg"),
)
_OF_AN_ALIGNMENT = (
    *("name", "initial", "residual", "sigma", "tolerance", "unit"),
    *("corrections", "within_tolerance"),
)
_OF_A_ROTATION = ("rotation_deg", "rotation_sigma_deg", "rotation_tolerance_deg")


def add_parser(subparsers: Subparsers) -> None:
    history = add_command(subparsers, "history", "list runs, newest first", _history)
    history.add_argument("--limit", type=int, help="default: 20, or every run with --csv")
    history.add_argument(
        "--csv", nargs="?", const="-", metavar="FILE", help="a row for each alignment of each run"
    )
    for name, example in _FILTERS.items():
        history.add_argument(f"--{name}", help=f"only runs with this {name}, such as {example}")
    for name, help, handler in (
        ("show", "one run, step by step", _show),
        ("replay", "measure a run's stored frames again", _replay),
    ):
        add_command(subparsers, name, help, handler).add_argument(
            "run_id", metavar="RUN", help=RUN_HELP
        )


def _history(args: argparse.Namespace, client: Client) -> int:
    if args.limit is not None and args.limit < 1:
        raise BadInput("--limit must be at least 1")
    limit = args.limit or (sys.maxsize if args.csv else _SHOWN_BY_DEFAULT)
    filters = {name: value for name in _FILTERS if (value := getattr(args, name))}
    runs = list(_runs(client, limit, filters))
    if args.csv == "-" and not args.json:
        print(as_csv(*_spreadsheet(runs)), end="")
    elif args.csv not in (None, "-"):
        write_csv(Path(args.csv), *_spreadsheet(runs))
        show(args, {"runs": runs, "csv": args.csv}, f"wrote {len(runs)} runs to {args.csv}")
    else:
        rows = [
            (
                *(run["run_id"], run_title(run), run["mode"], run["state"], run["requester"]),
                run["error"]["code"] if run["error"] else "",
            )
            for run in runs
        ]
        show(args, {"runs": runs}, table(("run", "what", "mode", "state", "by", "cause"), rows))
    return 0


def _runs(client: Client, limit: int, filters: dict[str, str]) -> Iterator[dict[str, Any]]:
    before = None
    while limit > 0:
        page = client.request("history", {"limit": min(limit, _PAGE), "before": before} | filters)
        yield from page["runs"]
        before, limit = page["next"], limit - _PAGE if page["next"] else 0


def _spreadsheet(runs: list[dict[str, Any]]) -> tuple[list[str], list[list[object]]]:
    results = [each for run in runs for each in run["alignments"]]
    more = _OF_A_ROTATION if any("rotation_tolerance_deg" in each for each in results) else ()
    rows = [
        [
            *(run[key] for key in _OF_THE_RUN),
            *map(alignment.get, _OF_AN_ALIGNMENT),
            run["error"] and run["error"]["message"],
            *map(alignment.get, more),
        ]
        for run in runs
        for alignment in run["alignments"] or [{}]
    ]
    return [*_OF_THE_RUN, "alignment", *_OF_AN_ALIGNMENT[1:], "error", *more], rows


def _show(args: argparse.Namespace, client: Client) -> int:
    run = client.request("get_run", {"run_id": args.run_id, "with_configuration": args.json})
    show(args, run, "\n".join([*map(wording.step_line, run["steps"]), wording.run_summary(run)]))
    return 0


def _replay(args: argparse.Namespace, client: Client) -> int:
    client.status()  # Fail fast if no daemon is there, before the long wait.
    replay = client.request("replay", {"run_id": args.run_id}, timeout_s=_REPLAY_PATIENCE_S)
    rows = [
        (
            *(step["step"], step["measurement"], step["purpose"]),
            *(_outcome(step["recorded"]), _outcome(step["replayed"])),
            *(wording.number(step["difference"]), step["unit"]),
        )
        for step in replay["steps"]
    ]
    heading = ("step", "measurement", "purpose", "recorded", "replayed", "difference", "unit")
    show(args, replay, table(heading, rows))
    return 0


def _outcome(reading: dict[str, Any]) -> str | None:
    return reading["error"]["code"] if "error" in reading else wording.residual(reading)
