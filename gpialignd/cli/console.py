"""Serving the operator console."""

import argparse
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from gpialignd.cli.connection import Subparsers, add_connection_options, connect
from gpialignd.cli.local_daemon import SIMULATED_BENCHES, LocalDaemon
from gpialignd.cli.output import show
from gpialignd.client import Client, NoReply
from gpialignd.errors import BadInput

_DEFAULT_PORT = 5732
_MAX_PORT = 65535
_DEMO_BENCH = {"seed": 1, "misalignment_percent": 3, "time_scale": 0.5}
_FIRST_CONTACT_S = 1.0


def add_parser(subparsers: Subparsers) -> None:
    help = "serve the operator's web page"
    parser = subparsers.add_parser("console", help=help, description=help)
    parser.add_argument("--demo", action="store_true", help="with a simulated daemon of its own")
    parser.add_argument("--bench", choices=SIMULATED_BENCHES, help="with --demo; default: gpi")
    parser.add_argument(
        "--port", type=int, default=_DEFAULT_PORT, help="0 takes any (default: %(default)s)"
    )
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address that browsers use (default: %(default)s)"
    )
    parser.add_argument(
        "--unencrypted-network",
        action="store_true",
        help="allow a --host beyond loopback, though the operator's token then travels in clear",
    )
    add_connection_options(parser)
    parser.set_defaults(handler=_console)


def _console(args: argparse.Namespace) -> int:
    import asyncio  # As with aiohttp below, the other commands start faster without it.

    from gpialignd.console.server import serve

    async def until_stopped() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        with ExitStack() as closing:
            connect_as = _own_daemon(closing, args.bench) if args.demo else _given_daemon(args)
            async with serve(connect_as, args.host, args.port) as urls:
                _announce(args, urls, connect_as("console").endpoint)
                await stop.wait()

    _check_options(args)
    asyncio.run(until_stopped())
    return 0


def _check_options(args: argparse.Namespace) -> None:
    from gpialignd.protocol.addresses import is_loopback

    if not 0 <= args.port <= _MAX_PORT:
        raise BadInput(f"--port must be from 0 to {_MAX_PORT}")
    if args.demo and hasattr(args, "endpoint"):
        raise BadInput("--demo brings its own daemon, so it takes no --endpoint")
    if args.bench and not args.demo:
        raise BadInput("--bench chooses the simulated bench of --demo")
    if not args.host.strip("0.:*"):
        raise BadInput("--host must be the one name or address that browsers will use")
    if not is_loopback(args.host.lower()) and not args.unencrypted_network:
        raise BadInput(
            f"other machines can reach {args.host}, and the console speaks plain HTTP: anybody "
            "there could watch, and whoever overheard the token could move mirrors. Prefer a "
            f"tunnel (ssh -L {_DEFAULT_PORT}:127.0.0.1:{_DEFAULT_PORT} HOST); on a network that "
            "you trust, add --unencrypted-network"
        )


def _own_daemon(closing: ExitStack, bench: str | None) -> Callable[[str], Client]:
    folder = closing.enter_context(tempfile.TemporaryDirectory(prefix="gpialign-console-"))
    config = SIMULATED_BENCHES[bench or "gpi"](**_DEMO_BENCH)
    return closing.enter_context(LocalDaemon(Path(folder), config)).client


def _given_daemon(args: argparse.Namespace) -> Callable[[str], Client]:
    """A bad endpoint or key is an error. A daemon that is not there yet is waited for."""
    with connect(args) as client:
        try:
            client.request("status", timeout_s=_FIRST_CONTACT_S)
        except NoReply as silence:
            print(f"gpialign: {silence} The console will keep trying.", file=sys.stderr)
    return lambda name: connect(argparse.Namespace(**vars(args) | {"name": name}))


def _announce(args: argparse.Namespace, urls: dict[str, str], endpoint: str) -> None:
    text = (
        f"Console for the {'simulated ' if args.demo else ''}daemon at {endpoint}\n"
        f"  operator  {urls['operator_url']}\n"
        f"  observer  {urls['observer_url']}\n"
        "Whoever has the operator's link can move mirrors. Ctrl-C stops the console."
    )
    show(args, urls | {"endpoint": endpoint}, text)
