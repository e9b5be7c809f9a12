"""Everyday commands: run, stop, and take control."""

import argparse

from gpialignd.cli.connection import Handler, Subparsers, add_command, add_group, add_mode
from gpialignd.cli.following import add_run_command
from gpialignd.cli.output import show
from gpialignd.client import Client


def add_parser(subparsers: Subparsers) -> None:
    run = add_mode(add_run_command(subparsers, "run", "align, with live progress"))
    run.add_argument("sequence", help="such as apodizer, lyot or all")
    run.add_argument("--measure-only", action="store_true", help="move no corrector")
    run.add_argument(
        "--contrast", action="store_true", default=None, help="measure it before and after"
    )
    contrast = add_mode(add_run_command(subparsers, "contrast", "measure the raw contrast"))
    contrast.add_argument(
        "--forget-best", action="store_true", help="compare later contrasts with this one"
    )
    mode = add_run_command(
        subparsers, "mode", "put a mode's masks in, and apply its set points", "set_mode"
    )
    mode.add_argument("mode", metavar="NAME")
    abort = add_command(subparsers, "abort", "stop everything and flatten the DM", _abort)
    abort.add_argument("run_id", nargs="?", metavar="RUN", help="stop only this run")
    add_command(subparsers, "pause", "hold the run after this step", _plain("pause", "pausing"))
    add_command(subparsers, "resume", "carry on after a pause", _plain("resume", "resumed"))
    calibrate = add_run_command(subparsers, "calibrate", "measure how a corrector responds")
    add_mode(calibrate).add_argument("sequence")
    add_run_command(subparsers, "init", "connect to the devices afresh and leave park")
    add_run_command(subparsers, "park", "make the instrument safe to leave")
    add_run_command(subparsers, "reset", "reconnect and clear a fault")
    add_run_command(subparsers, "put-back", "restore what an interrupted run found", "put_back")
    control = add_group(subparsers, "control", "take or release the control lease")
    take = add_command(control, "take", "keep others from commanding", _take_control)
    take.add_argument("--duration-s", type=float, default=600.0)
    add_command(control, "release", "give control up", _plain("release_control", "released"))


def _plain(command: str, done: str) -> Handler:
    def handler(args: argparse.Namespace, client: Client) -> int:
        show(args, client.request(command), done)
        return 0

    return handler


def _abort(args: argparse.Namespace, client: Client) -> int:
    result = client.abort(args.run_id)
    show(args, result, f"aborted: {', '.join(result['aborted']) or 'no run was under way'}")
    return 0


def _take_control(args: argparse.Namespace, client: Client) -> int:
    lease = client.request("take_control", {"duration_s": args.duration_s})
    show(args, lease, f"{lease['owner']} has control until {lease['expires_at']}")
    return 0
