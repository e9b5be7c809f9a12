"""Options that say which daemon to talk to, and as whom."""

import argparse
import getpass
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gpialignd.client import Client
from gpialignd.errors import GpialignError
from gpialignd.protocol.wire import DEFAULT_COMMAND_ENDPOINT

if TYPE_CHECKING:
    Subparsers = argparse._SubParsersAction[Any]
else:
    Subparsers = Any

Handler = Callable[[argparse.Namespace, Client], int]

RUN_HELP = "a run's id, or last"

_OPTIONS = {
    "endpoint": ("EP", f"the daemon's command endpoint (default: {DEFAULT_COMMAND_ENDPOINT})"),
    "name": ("NAME", "who is asking (default: your login name)"),
    "key": ("FILE", "your CURVE secret key"),
    "server-key": ("FILE", "the daemon's CURVE public key"),
}


def add_connection_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("connection (also from GPIALIGN_ENDPOINT and so on)")
    for option, (metavar, help) in _OPTIONS.items():
        group.add_argument(f"--{option}", metavar=metavar, help=help, default=argparse.SUPPRESS)


def add_command(
    subparsers: Subparsers, name: str, help: str, handler: Handler
) -> argparse.ArgumentParser:
    """A subcommand whose handler is given a client."""

    def connected(args: argparse.Namespace) -> int:
        with connect(args) as client:
            if getattr(args, "run_id", None) == "last":
                args.run_id = _last_run(client)
            return handler(args, client)

    parser: argparse.ArgumentParser = subparsers.add_parser(name, help=help, description=help)
    add_connection_options(parser)
    parser.set_defaults(handler=connected)
    return parser


def add_group(subparsers: Subparsers, name: str, help: str) -> Subparsers:
    """A subcommand that has subcommands of its own."""
    parser = subparsers.add_parser(name, help=help, description=help)
    actions: Subparsers = parser.add_subparsers(required=True, metavar="ACTION")
    return actions


def add_mode(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--mode", help="the observing mode (default: the one in the beam)")
    return parser


def connect(args: argparse.Namespace) -> Client:
    def given(option: str) -> str | None:
        return getattr(args, option, None) or os.environ.get(f"GPIALIGN_{option.upper()}")

    return Client(
        given("endpoint") or DEFAULT_COMMAND_ENDPOINT,
        name=given("name") or _login_name(),
        key_file=given("key"),
        server_key_file=given("server_key"),
    )


def _last_run(client: Client) -> str:
    if not (runs := client.request("history", {"limit": 1})["runs"]):
        raise GpialignError("no run has been made yet", code="unknown_run")
    return str(runs[0]["run_id"])


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"
