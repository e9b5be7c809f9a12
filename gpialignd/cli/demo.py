"""A whole daytime calibration of a misaligned, simulated bench, through a real daemon."""

import argparse
import io
import math
import signal
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpialignd.cli.commission import stage_printer
from gpialignd.cli.connection import Subparsers
from gpialignd.cli.following import follow
from gpialignd.cli.local_daemon import (
    SIMULATED_BENCHES,
    SIMULATED_LAB,
    LocalDaemon,
)
from gpialignd.cli.output import show, table
from gpialignd.cli.wording import contrast_lines, number, run_summary, step_line
from gpialignd.client import Client
from gpialignd.errors import BadInput, GpialignError
from gpialignd.files import check_writable, write_whole

_MISALIGNMENT_PERCENT = 3
_TIME_SCALE = 0.5
_DEFAULT_PICTURE = Path("demo.png")


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser("demo", help="align a simulated bench through a real daemon")
    parser.add_argument(
        "--bench",
        choices=SIMULATED_BENCHES,
        default="gpi",
        help="GPI, or a lab bench that commissions itself",
    )
    parser.add_argument("--seed", type=int, default=1, help="how flawed, and how misaligned")
    parser.add_argument(
        "--plot", type=Path, metavar="OUT.png", help="default: demo.png, or none with --json"
    )
    parser.set_defaults(handler=_demo)


def _demo(args: argparse.Namespace) -> int:
    picture = args.plot or (None if args.json else _DEFAULT_PICTURE)
    if args.seed < 0:
        raise BadInput("--seed must not be negative")
    if picture:
        check_writable(picture)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the daemon is stopped too.
    config = SIMULATED_BENCHES[args.bench](
        seed=args.seed, misalignment_percent=_MISALIGNMENT_PERCENT, time_scale=_TIME_SCALE
    )
    with (
        tempfile.TemporaryDirectory(prefix="gpialign-demo-") as folder,
        LocalDaemon(Path(folder), config) as daemon,
        daemon.client("demo") as client,
    ):
        found = _commission(args, client) if args.bench == "lab" else {}
        if not args.json:
            print(f"Aligning simulated bench {args.seed} through {daemon.endpoint}", flush=True)
        before = client.request("simulate")
        run_id = client.request("run", {"sequence": "all", "contrast": True})["run_id"]
        run = follow(client, run_id, None if args.json else _print_step)
        after = client.request("simulate")
        if picture and run["alignments"]:
            _draw(client, run["run_id"], picture)
    alignments = [_outcome(each, before, after) for each in run["alignments"]]
    result = {"simulated": True, "state": run["state"], "error": run["error"]}
    result["contrast"] = run.get("contrast", [])
    show(args, result | found | {"alignments": alignments}, _summary(run, alignments, picture))
    return 0 if run["state"] == "succeeded" else 1


def _commission(args: argparse.Namespace, client: Client) -> dict[str, Any]:
    """The lab's file names only its devices, limits, set-ups and tolerances."""
    if not args.json:
        print(f"Commissioning simulated bench {args.seed} from {SIMULATED_LAB}", flush=True)
    run_id = client.request("commission")["run_id"]
    run = follow(client, run_id, on_run=None if args.json else stage_printer(client))
    if error := run["error"]:
        raise GpialignError(error["message"], code=error["code"])
    if not args.json:
        print(f"\n{run_summary(run)}\n")
    return {"findings": run["findings"]}


def _outcome(
    result: Mapping[str, Any], before: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, Any]:
    """An alignment's result, beside the simulator's truth before and after the run."""
    name = result["name"]
    outcome = {key: result[key] for key in ("name", "state", "corrections", "unit", "tolerance")}
    outcome["initial"] = math.hypot(*before["misalignment"][name])
    outcome["measured"] = result["residual"]
    outcome["true"] = math.hypot(*after["misalignment"][name])
    if result.get("rotation_tolerance_deg") is not None:
        outcome["rotation"] = {
            "unit": "deg",
            "tolerance": result["rotation_tolerance_deg"],
            "initial": before["rotation_deg"][name],
            "measured": result.get("rotation_deg"),
            "true": after["rotation_deg"][name],
        }
    return outcome


def _print_step(step: Mapping[str, Any]) -> None:
    if step["purpose"] == "take up backlash":
        print(f"      measuring how {step['corrector']} responds", flush=True)
    elif step["kind"] == "measure" and step["purpose"] not in ("calibration", "hold"):
        print(step_line(step), flush=True)


def _draw(client: Client, run_id: str, picture: Path) -> None:
    from gpialignd.plots.run import draw_run
    from gpialignd.report.fetching import fetch_pictured_run

    figure, content = draw_run(*fetch_pictured_run(client, run_id)), io.BytesIO()
    try:
        figure.savefig(content, format=picture.suffix[1:] or "png")
    except (RuntimeError, ValueError) as error:  # The format is unknown, or needs LaTeX.
        raise BadInput(f"cannot write {picture}: {error}") from error
    write_whole(picture, content.getvalue())


def _summary(run: Mapping[str, Any], alignments: list[dict[str, Any]], picture: Path | None) -> str:
    heading = ("alignment", "before", "measured", "true", "tolerance", "unit", "corrections", "")
    quantities = []
    for each in alignments:
        quantities.append(each)
        if "rotation" in each:
            quantities.append(each | each["rotation"] | {"name": f"{each['name']} rotation"})
    rows = [
        (
            *(each["name"], *(number(each[key]) for key in ("initial", "measured", "true"))),
            *(f"{each['tolerance']:g}", each["unit"], each["corrections"], each["state"]),
        )
        for each in quantities
    ]
    lines = ["", table(heading, rows), "", *contrast_lines(run.get("contrast", ())), ""]
    lines.append("Simulated. 'before' and 'true' are the simulator's, which no sequence can see.")
    if run["error"]:
        lines.append(f"{run['state']}: {run['error']['message']}")
    if picture and alignments:
        lines.append(f"Frames, fits and convergence: {picture}")
    return "\n".join(lines)
