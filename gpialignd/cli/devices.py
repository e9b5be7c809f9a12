"""Listing the daemon's devices, with the names that other commands take."""

import argparse
from typing import Any

from gpialignd.cli.connection import Subparsers, add_command
from gpialignd.cli.output import show, table
from gpialignd.client import Client


def add_parser(subparsers: Subparsers) -> None:
    add_command(subparsers, "devices", "each device, where it is and where it can go", _devices)


def _devices(args: argparse.Namespace, client: Client) -> int:
    devices = client.request("snapshot")["devices"]
    rows = [(name, it["kind"], it["driver"], *_now_and_range(it)) for name, it in devices.items()]
    show(args, {"devices": devices}, table(("device", "kind", "driver", "now", "range"), rows))
    return 0


def _now_and_range(device: dict[str, Any]) -> tuple[str | None, str]:
    def number(value: float | None, unit: str = "") -> str | None:
        return None if value is None else f"{value:.6g} {unit}".rstrip()

    match device["kind"]:
        case "axis":
            low, high = device["limits"]
            return number(device["position"], device["unit"]), f"{low:g} to {high:g}"
        case "selector":
            return device["position"], ", ".join(device["positions"])
        case "gauge":
            return number(device["value"]), ""
        case "dm":
            size = "x".join(map(str, device["actuators"]))
            reach = f"{size} actuators, pokes up to {device['max_poke_um']:g} um"
            return "POKED" if device["poked"] else "flat", reach
    return "", f"exposures up to {device['max_exposure_s']:g} s"
