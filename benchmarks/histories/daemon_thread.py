"""One daemon on a thread of this process, and a socket to it."""

import json
import threading
import time
import uuid
from contextlib import ExitStack
from typing import Any

import zmq

from benchmarks.histories.bench import Access, Bench
from benchmarks.histories.breaches import Stuck
from benchmarks.histories.configuration import make_config
from benchmarks.histories.drivers import StandInBackend
from benchmarks.histories.storage import StateDirectory
from gpialignd.service.daemon import Daemon

Record = dict[str, Any]

PATIENCE_S = 30.0
"""No load on the machine explains a wait as long as this."""


class DaemonThread:
    def __init__(self, bench: Bench, directory: StateDirectory) -> None:
        """Start a daemon, and raise whatever keeps it from starting."""
        self.directory = directory
        self.access = StandInBackend.next_access = Access(bench)
        self.error: Exception | None = None
        self._config = make_config(bench.truth.edits, str(directory.path))
        self._daemon: Daemon | None = None
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        announcement, end_s = directory.path / "endpoints.json", time.monotonic() + PATIENCE_S
        while not announcement.exists():
            self._thread.join(0.001)
            if self.error:
                bench.cut(self.access)
                raise self.error
            if time.monotonic() > end_s:
                raise Stuck("the daemon does not start")
        self.endpoint: str = json.loads(announcement.read_bytes())["command_endpoint"]
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.RCVTIMEO, round(1000 * PATIENCE_S))
        self._socket.connect(self.endpoint)

    def exchange(self, request: Record) -> Record:
        self._socket.send(json.dumps(request).encode())
        try:
            reply: Record = json.loads(self._socket.recv())
        except zmq.Again:
            raise Stuck(f"{request['command']} gets no reply ({self.error!r})") from None
        return reply

    def ask(self, command: str, **args: object) -> Record:
        return self.exchange({"id": uuid.uuid4().hex, "command": command, "args": args})

    def read(self, command: str, **args: object) -> Record:
        """The result of a command that must never be refused."""
        reply = self.ask(command, **args)
        if not reply["ok"]:
            raise Stuck(f"{command} is refused: {reply['error']['message']}")
        result: Record = reply["result"]
        return result

    def request_stop(self) -> None:
        assert self._daemon
        self._socket.close()
        self._daemon.request_stop()

    def has_ended(self, within_s: float) -> bool:
        self._thread.join(within_s)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        try:
            with ExitStack() as closing:
                self._daemon = Daemon(self._config, self.directory.path, closing)
                self._daemon.serve()
        except Exception as error:
            self.error = error
