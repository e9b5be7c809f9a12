"""Commands for one device at a time. The daemon guards them as it does a sequence's."""

import argparse
import json

from gpialignd.cli.connection import Subparsers, add_command
from gpialignd.cli.following import add_run_command
from gpialignd.cli.output import show
from gpialignd.client import Client
from gpialignd.errors import BadInput


def add_parser(subparsers: Subparsers) -> None:
    move = add_run_command(subparsers, "move", "move one axis", "move_axis")
    move.add_argument("axis")
    target = move.add_mutually_exclusive_group(required=True)
    target.add_argument("--to", type=float)
    target.add_argument("--by", type=float)

    select = add_run_command(subparsers, "select", "move a wheel, shutter or source")
    select.add_argument("selector")
    select.add_argument("position")

    poke = add_run_command(subparsers, "poke", "poke DM actuators for a while")
    poke.add_argument("actuators", nargs="+", type=actuator, metavar="X,Y")
    poke.add_argument("--surface-um", type=float, required=True)
    poke.add_argument("--duration-s", type=float, help="default: 10")
    add_run_command(subparsers, "flatten", "clear any poke")

    simulate = add_command(subparsers, "simulate", "change or read the simulated bench", _simulate)
    simulate.add_argument("request", nargs="?", default="{}", metavar="JSON")


def actuator(text: str) -> list[int]:
    x, y = text.split(",")
    return [int(x), int(y)]


def _simulate(args: argparse.Namespace, client: Client) -> int:
    try:
        request = json.loads(args.request)
    except ValueError as error:
        raise BadInput(f"the request is not JSON: {error}") from error
    truth = client.request("simulate", {"request": request})
    show(args, truth, "\n".join(f"{key}: {json.dumps(value)}" for key, value in truth.items()))
    return 0
