"""Sending a command that makes a run, and following the run to its end."""

import argparse
import sys
from collections.abc import Callable, Mapping
from typing import Any

from gpialignd.cli.connection import Subparsers, add_command
from gpialignd.cli.output import printable, show
from gpialignd.cli.wording import run_summary, step_line
from gpialignd.client import Client, NoReply
from gpialignd.protocol.wire import FINAL_STATES

Watcher = Callable[[Mapping[str, Any]], None]

_REFRESH_S = 0.2


def add_run_command(
    subparsers: Subparsers, name: str, help: str, command: str | None = None
) -> argparse.ArgumentParser:
    def handler(args: argparse.Namespace, client: Client) -> int:
        if (run_id := submit(args, client, command or name)) is None:
            return 0
        run = follow(client, run_id, None if args.json else _print_step)
        show(args, run, run_summary(run))
        return 0 if run["state"] == "succeeded" else 1

    parser = add_command(subparsers, name, help, handler)
    add_run_options(parser)
    return parser


def submit(args: argparse.Namespace, client: Client, command: str) -> str | None:
    """The run's id, if it is to be followed. The arguments must be named as the fields are."""
    from gpialignd.protocol.commands import COMMANDS  # pydantic is slow to load

    fields = COMMANDS[command].model_fields
    given = {field: value for field in fields if (value := getattr(args, field)) is not None}
    accepted = client.request(command, given, validate_only=args.validate_only)
    if args.validate_only or args.no_wait:
        show(args, accepted, accepted.get("run_id", "valid"))
        return None
    return str(accepted["run_id"])


def add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-wait", action="store_true", help="print the run id and return")
    parser.add_argument("--validate-only", action="store_true", help="check it, but do nothing")


def follow(
    client: Client, run_id: str, on_step: Watcher | None = None, on_run: Watcher | None = None
) -> dict[str, Any]:
    """Ctrl-C aborts the run: nobody who presses it wants the mirrors to go on moving."""
    try:
        return _until_it_ends(client, run_id, on_step, on_run)
    except KeyboardInterrupt:
        print("aborting", file=sys.stderr)
        client.abort(run_id)
        return client.wait(run_id)


def _until_it_ends(
    client: Client, run_id: str, on_step: Watcher | None, on_run: Watcher | None
) -> dict[str, Any]:
    seen = 0
    while True:
        try:
            run = client.wait(run_id, _REFRESH_S) if on_step or on_run else client.wait(run_id)
            if on_run:
                on_run(run)
            if on_step:
                args = {"run_id": run_id, "after_step": seen}
                for step in client.request("get_run", args)["steps"]:
                    on_step(step)
                    seen = step["step"]
        except NoReply:
            print(f"the daemon has gone quiet; waiting to hear of run {run_id}", file=sys.stderr)
            return client.wait(run_id)
        if run["state"] in FINAL_STATES:
            return run


def _print_step(step: Mapping[str, Any]) -> None:
    print(printable(step_line(step)), flush=True)
