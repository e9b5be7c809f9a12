"""Commands that show what the daemon is doing now."""

import argparse
import time
from typing import Any

from gpialignd.cli import wording
from gpialignd.cli.connection import Subparsers, add_command
from gpialignd.cli.output import show, table
from gpialignd.client import Client, Telemetry
from gpialignd.protocol.wording import run_title

_QUIET_S = 2.5


def add_parser(subparsers: Subparsers) -> None:
    add_command(subparsers, "status", "the daemon's state and each alignment's", _status)
    add_command(subparsers, "health", "good, warning or bad, and why; bad exits with 1", _health)
    watch = add_command(subparsers, "watch", "print events and steps as they happen", _watch)
    watch.add_argument("--duration-s", type=float, default=float("inf"), help="then exit")


def _status(args: argparse.Namespace, client: Client) -> int:
    snapshot = client.request("snapshot")
    status = {key: value for key, value in snapshot.items() if key not in ("events", "poke_um")}
    rows: list[tuple[object, ...]] = []
    for row in status["alignments"]:
        rows.append(
            (
                *(row["name"], "tracked" if row["tracked"] else row["state"]),
                *(wording.residual(row), f"{row['tolerance']:g}"),
                *(row["unit"], row["measured_at"], row["why"] if row["state"] == "stale" else ""),
            )
        )
        if cells := wording.rotation_cells(row):
            rows.append(("  rotation", "", *cells, "", ""))
    heading = ("alignment", "state", "residual", "tolerance", "unit", "measured", "")
    show(args, status, f"{_status_lines(status)}\n\n{table(heading, rows)}")
    return 0


def _status_lines(status: dict[str, Any]) -> str:
    run, control, view = status["run"], status["control"], status.get("live_view")
    lines = {
        "state": status["state"] + (" (SIMULATED bench)" if status["simulated"] else ""),
        "health": _health_text(status["health"]),
        "mode": status["mode"],
        "DM": "POKED" if status["dm"]["poked"] or (view and view["poked"]) else "flat",
        "live view": view and f"{view['camera']}, {view['exposure_s']:g} s",
        "run": run and f"{run_title(run)} ({run['run_id']}) {run['progress'] or ''}",
        "step": run and (stage := run.get("stage")) and _stage_text(stage),
        "queue": ", ".join(map(run_title, status["queue"])),
        "control": control and f"{control['owner']} until {control['expires_at']}",
        "tracking": f"mode {status['tracking']}" if status["tracking"] else "off",
        "note": " ".join(status.get("assumed", ())),
    }
    return "\n".join(f"{label:9} {text}" for label, text in lines.items() if text)


def _stage_text(stage: dict[str, Any]) -> str:
    end = f"; it should end at about {at[11:19]} UTC" if (at := stage["run_ends_at"]) else ""
    return f"{stage['number']} of {stage['count']}, {stage['title']}{end}"


def _health_text(health: dict[str, Any]) -> str:
    return "\n          ".join([health["level"], *health["reasons"]])


def _health(args: argparse.Namespace, client: Client) -> int:
    health = client.request("health")
    show(args, health, "\n".join([health["level"], *health["reasons"]]))
    return 1 if health["level"] == "bad" else 0


def _watch(args: argparse.Namespace, client: Client) -> int:
    end_s, state = time.monotonic() + args.duration_s, None
    with client.subscribe("heartbeat", "event", "step", "run") as stream:
        while (left_s := end_s - time.monotonic()) > 0:
            message = stream.receive(min(_QUIET_S, left_s))
            if message is None:
                if left_s > _QUIET_S and state != "silent":
                    state = "silent"
                    show(args, {"topic": "silence"}, "the daemon has gone quiet")
                continue
            if message.topic == "heartbeat":
                if message.data["state"] == state:
                    continue
                state = message.data["state"]
            if (line := _line(message)) or args.json:
                fields = {key: value for key, value in vars(message).items() if key != "pixels"}
                show(args, fields, f"{message.time[11:19]}  {line}")
    return 0


def _line(message: Telemetry) -> str | None:
    data = message.data
    match message.topic:
        case "heartbeat":
            return f"the daemon is {data['state'].replace('fault', 'in fault')}"
        case "event":
            return f"{data['level']}: {data['message']}"
        case "step":
            return wording.step_line(data)
    return None
