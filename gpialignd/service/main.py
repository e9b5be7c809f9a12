"""The ``gpialignd`` command."""

import argparse
import gc
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NoReturn

from threadpoolctl import threadpool_limits

from gpialignd.archive.backup import back_up, restore
from gpialignd.config.loading import dump_config, load_config_and_files
from gpialignd.config.schema import Config
from gpialignd.config.state_dir import default_state_dir, locked
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument, make_backends
from gpialignd.devices.lookup import simulated_devices
from gpialignd.errors import BadInput, GpialignError
from gpialignd.server.security import checked_keys
from gpialignd.service.daemon import Daemon
from gpialignd.service.heap import share_one_heap
from gpialignd.service.logs import start_logging
from gpialignd.streams import command
from gpialignd.usage import add_program_options, with_hint

_SIGNAL_POLL_S = 0.05
_GIL_SWITCH_S = 0.0003
"""A reply takes the interpreter's lock several times; at the default 5 ms each, it would crawl."""


@command("gpialignd")
def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed, 2 bad usage or configuration."""
    args = _parse(argv)
    try:
        config, files = _configured(args)
        if args.check:
            print(dump_config(config), end="")
            return 0
        simulated = bool(simulated_devices(config.devices))
        state_dir = config.service.state_dir or default_state_dir(simulated)
        if args.backup:
            back_up(state_dir, args.backup)
            print(f"gpialignd: the archive is backed up in {args.backup}", file=sys.stderr)
            return 0
        with locked(state_dir):
            if args.restore:
                return _restore(state_dir, args.restore)
            return _flatten(config) if args.flatten else _serve(config, files, state_dir)
    except GpialignError as error:
        print(f"gpialignd: {error}", file=sys.stderr)
        return 2 if isinstance(error, BadInput) else 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(with_hint(message, self))


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="gpialignd", description="The coronagraph alignment daemon.", allow_abbrev=False
    )
    add_program_options(parser)
    parser.add_argument("--config", type=Path, metavar="FILE", help="default: the simulated GPI")
    parser.add_argument("--state-dir", type=Path, metavar="DIR", help="where the archive lives")
    parser.add_argument("--command-endpoint", metavar="EP", help="where to take commands")
    parser.add_argument("--telemetry-endpoint", metavar="EP", help="where to publish")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--check", action="store_true", help="validate and print the configuration, then exit"
    )
    instead.add_argument("--flatten", action="store_true", help="flatten the DM, then exit")
    instead.add_argument(
        "--backup", type=Path, metavar="FILE", help="copy the archive, even while it is in use"
    )
    instead.add_argument(
        "--restore", type=Path, metavar="FILE", help="replace the archive with a backup, then exit"
    )
    return parser.parse_args(argv)


def _configured(args: argparse.Namespace) -> tuple[Config, list[Path]]:
    config, files = load_config_and_files(args.config)
    names = ("state_dir", "command_endpoint", "telemetry_endpoint")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    config = config.model_copy(update={"service": config.service.model_copy(update=given)})
    checked_keys(config)
    return config, files


def _restore(state_dir: Path, backup: Path) -> int:
    aside = restore(state_dir, backup)
    kept = f"; the archive that it replaces is in {aside}" if aside else ""
    print(f"gpialignd: {backup} is restored{kept}", file=sys.stderr)
    return 0


def _flatten(config: Config) -> int:
    """The unit's stop step. It needs only the DM, and neither sockets nor the archive."""
    devices = {name: device for name, device in config.devices.items() if device.kind == "dm"}
    backends = make_backends(devices, config.backends)
    with ExitStack() as closing:
        for backend in backends.values():
            closing.callback(backend.close)
        instrument = Instrument(devices, backends)
        closing.callback(instrument.close)
        instrument.bring_up(Abort())
    print("gpialignd: the DM is flat", file=sys.stderr)
    return 0


def _awaited(news: SimpleQueue[str]) -> str:
    """A signal that lands on another thread does not wake this one, which alone runs handlers."""
    while True:
        with suppress(Empty):
            return news.get(timeout=_SIGNAL_POLL_S)


def _serve(config: Config, files: list[Path], state_dir: Path) -> int:
    """The main thread only waits for a signal, so a handler never interrupts real work."""
    news: SimpleQueue[str] = SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: news.put("signal"))
    sys.setswitchinterval(_GIL_SWITCH_S)
    share_one_heap()
    log = start_logging()
    # The matrices are small: more threads would only take the core that serves requests.
    with threadpool_limits(1), ExitStack() as closing:
        closing.callback(log.flush, patience_s=0.2)
        daemon = Daemon(config, state_dir, closing, front_in_own_process=True, config_files=files)
        gc.freeze()  # Or each full collection would walk the libraries, and stall replies.

        def serve() -> None:
            try:
                daemon.serve()
            finally:
                news.put("ended")

        server = threading.Thread(target=serve, name="server")
        server.start()
        cause = _awaited(news)
        daemon.request_stop()
        server.join()
    return 0 if cause == "signal" else 1
