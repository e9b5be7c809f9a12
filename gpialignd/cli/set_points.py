"""Commands for set points, and for the drift models that are fitted to them."""

import argparse
from typing import Any

from gpialignd.cli.connection import Subparsers, add_command, add_group, add_mode
from gpialignd.cli.following import add_run_command
from gpialignd.cli.output import show, table
from gpialignd.cli.wording import number
from gpialignd.client import Client


def add_parser(subparsers: Subparsers) -> None:
    points = add_group(subparsers, "setpoints", "list, apply or roll back set points")
    listing = add_mode(add_command(points, "list", "a mode's set points, newest first", _list))
    listing.add_argument("--limit", type=int, default=20)
    apply = add_mode(add_run_command(points, "apply", "move to them", "apply_set_points"))
    apply.add_argument("corrector", nargs="?", help="default: all")
    back = add_command(points, "rollback", "go back to the set point before", _roll_back)
    add_mode(back).add_argument("corrector")

    drift = add_group(subparsers, "drift", "fit or show the drift models")
    fit = add_mode(add_command(drift, "fit", "fit them to the set points", _fit))
    fit.add_argument("--since", metavar="TIME", help="such as 2026-01-31T12:00Z")
    add_mode(add_command(drift, "show", "the models as last fitted", _show_models))
    track = add_mode(add_command(subparsers, "track", "follow the drift models", _track))
    track.add_argument("switch", choices=("on", "off"))


def _list(args: argparse.Namespace, client: Client) -> int:
    result = client.request("set_points", {"mode": args.mode, "limit": args.limit})

    def row(point: dict[str, Any]) -> list[object]:
        current = result["current"].get(point["corrector"]) or {}
        is_current = all(point[key] == current.get(key) for key in ("run_id", "sequence"))
        word = "stale" if point["corrector"] in result["stale"] else "current"
        standing = "withdrawn" if point["withdrawn"] else word if is_current else ""
        weather = [point[key] for key in ("temperature_c", "zenith_angle_deg")]
        return [
            *(point["time"], point["corrector"], point["sequence"], standing),
            *(None if value is None else f"{value:.1f}" for value in weather),
            " ".join(f"{position:+.4f}" for position in point["axes"].values()),
        ]

    heading = ("time", "corrector", "from", "", "°C", "zenith", "axes")
    listing = table(heading, map(row, result["set_points"]))
    show(args, result, "\n".join([f"mode {result['mode']}", listing, *result["stale"].values()]))
    return 0


def _roll_back(args: argparse.Namespace, client: Client) -> int:
    result = client.request("roll_back", {"mode": args.mode, "corrector": args.corrector})
    text = f"the set point of {result['current']['time']} is current again; apply it to move there"
    show(args, result, text)
    return 0


def _fit(args: argparse.Namespace, client: Client) -> int:
    return _print_models(
        args, client.request("fit_drift", {"mode": args.mode, "since": args.since})
    )


def _show_models(args: argparse.Namespace, client: Client) -> int:
    return _print_models(args, client.request("drift_models", {"mode": args.mode}))


def _print_models(args: argparse.Namespace, result: dict[str, Any]) -> int:
    def row(fit: dict[str, Any]) -> list[object]:
        model = fit["model"]
        ranges = (model["temperature_range_c"], model["zenith_range_deg"])
        return [
            *(fit["sequence"], model["points"], model.get("conditions"), ", ".join(model["terms"])),
            *(number(model["cross_validated_error"]), f"{fit['tolerance']:g}", fit["unit"]),
            *(f"{low:.1f} to {high:.1f}" for low, high in ranges),
        ]

    heading = (
        "sequence",
        "points",
        "conditions",
        "terms",
        "cross-validated",
        "tolerance",
        "unit",
        "°C",
        "zenith",
    )
    # An older daemon sends no outliers.
    outliers = [
        f"{fit['sequence']} leaves out an outlier: run {point['run_id']} "
        f"at {point['temperature_c']:.1f} °C and {point['zenith_angle_deg']:.1f} deg"
        for fit in result["models"]
        for point in fit["model"].get("outliers", ())
    ]
    refused = [f"{name} was not fitted: {why}" for name, why in result.get("refused", {}).items()]
    stale = [
        f"that of {name} no longer holds: {why}" for name, why in result.get("stale", {}).items()
    ]
    poor = [f"POOR: {why}; try --since" for why in result.get("poor", {}).values()]
    listing = table(heading, map(row, result["models"]))
    show(args, result, "\n".join([listing, *outliers, *refused, *stale, *poor]))
    return 0


def _track(args: argparse.Namespace, client: Client) -> int:
    result = client.request("track", {"on": args.switch == "on", "mode": args.mode})
    text = f"tracking {', '.join(result['sequences'])}" if result["on"] else "tracking is off"
    show(args, result, text)
    return 0
