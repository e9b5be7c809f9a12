"""The Python client."""

import json
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import zmq

from gpialignd.errors import BadInput, GpialignError
from gpialignd.protocol.keys import read_key_pair, read_public_key
from gpialignd.protocol.wire import DEFAULT_COMMAND_ENDPOINT, FINAL_STATES

__all__ = ["Client", "NoReply", "Subscription", "Telemetry"]

_ATTEMPTS = 2
_WAIT_SLICE_S = 1.0
_RESTART_PATIENCE_S = 60.0


class NoReply(GpialignError):
    """The daemon did not answer. It may or may not have acted: ask again under the same id."""

    code = "no_reply"


@dataclass(frozen=True)
class Telemetry:
    """One message. An image comes with its ``pixels``, as little-endian float32."""

    topic: str
    seq: int
    topic_seq: int
    boot_id: str
    time: str
    data: dict[str, Any]
    pixels: bytes | None = None


class _Closing:
    _socket: "zmq.Socket[bytes] | None" = None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Subscription(_Closing):
    """A stream of telemetry. It reconnects by itself, and misses what is sent meanwhile."""

    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket

    def receive(self, timeout_s: float) -> Telemetry | None:
        """The next message, or None if none comes in time."""
        if self._socket is None or not self._socket.poll(round(timeout_s * 1000)):
            return None
        topic, header, *pixels = self._socket.recv_multipart()
        fields = json.loads(header)
        stamp = fields["seq"], fields["topic_seq"], fields["boot_id"], fields["time"]
        return Telemetry(topic.decode(), *stamp, fields["data"], pixels[0] if pixels else None)


class Client(_Closing):
    """Talks to one daemon, from one thread at a time, and outlives the daemon's restarts.

    A refusal raises ``GpialignError`` with the daemon's ``code``.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_COMMAND_ENDPOINT,
        *,
        name: str | None = None,
        key_file: str | Path | None = None,
        server_key_file: str | Path | None = None,
        timeout_s: float = 5.0,
    ) -> None:
        self.endpoint = endpoint
        self.name = name
        self.timeout_s = timeout_s
        self._keys: tuple[bytes, bytes, bytes] | None = None
        if key_file and server_key_file:
            self._keys = (*read_key_pair(Path(key_file)), read_public_key(Path(server_key_file)))
        elif key_file or server_key_file:
            raise BadInput("CURVE needs both the client's secret key and the server's public key")

    def request(
        self,
        command: str,
        args: Mapping[str, Any] | None = None,
        *,
        request_id: str | None = None,
        validate_only: bool = False,
        timeout_s: float | None = None,
    ) -> dict[str, Any]:
        """Send any command and return its result. A retry keeps its id, so nothing moves twice."""
        timeout_s = timeout_s or self.timeout_s
        message = {
            "id": request_id or uuid.uuid4().hex,
            "command": command,
            "args": dict(args or {}),
            "client": self.name,
            "deadline": time.time() + timeout_s,
            "validate_only": validate_only,
        }
        for _ in range(_ATTEMPTS):
            if reply := self._exchange(message, timeout_s / _ATTEMPTS):
                if not reply["ok"]:
                    raise GpialignError(reply["error"]["message"], code=reply["error"]["code"])
                result: dict[str, Any] = reply["result"]
                return result
            self.close()  # What it still holds must not reach a daemon that starts later.
        raise NoReply(
            f"no reply from {self.endpoint} in {timeout_s:g} s: is gpialignd running there"
            f"{', and does it know this key' if self._keys else ', and does it need a key'}?"
        )

    def status(self) -> dict[str, Any]:
        """The daemon's state, which it gives without waiting for any device."""
        return self.request("status")

    def run(self, sequence: str, *, mode: str | None = None, measure_only: bool = False) -> str:
        """Queue an alignment, and return its run id at once."""
        args = {"sequence": sequence, "mode": mode, "measure_only": measure_only}
        return str(self.request("run", args)["run_id"])

    def wait(self, run_id: str, timeout_s: float | None = None) -> dict[str, Any]:
        """The run once it has ended, or as it stands after ``timeout_s``. Check its ``state``."""
        heard_s = time.monotonic()
        end_s = heard_s + (float("inf") if timeout_s is None else timeout_s)
        while True:
            slice_s = max(0.0, min(_WAIT_SLICE_S, end_s - time.monotonic()))
            args = {"run_id": run_id, "timeout_s": slice_s}
            try:
                run = self.request("wait", args, timeout_s=self.timeout_s + _ATTEMPTS * slice_s)
            except NoReply:
                if time.monotonic() > min(end_s, heard_s + _RESTART_PATIENCE_S):
                    raise
                continue
            heard_s = time.monotonic()
            if run["state"] in FINAL_STATES or heard_s >= end_s:
                return run

    def abort(self, run_id: str | None = None) -> dict[str, Any]:
        """Stop one run, or with no ``run_id`` everything."""
        return self.request("abort", {"run_id": run_id})

    def subscribe(self, *topics: str) -> Subscription:
        """Telemetry on these topics, or on all."""
        endpoint = self.request("describe")["telemetry_endpoint"]
        host, _, port = endpoint.rpartition(":")
        if host in ("tcp://0.0.0.0", "tcp://[::]") and self.endpoint.startswith("tcp://"):
            endpoint = f"{self.endpoint.rpartition(':')[0]}:{port}"
        socket = self._connect(zmq.SUB, endpoint)
        for topic in topics or ("",):
            socket.subscribe(topic)
        return Subscription(socket)

    def _exchange(self, message: dict[str, Any], timeout_s: float) -> dict[str, Any] | None:
        end_s = time.monotonic() + timeout_s
        socket = self._socket = self._socket or self._connect(zmq.DEALER, self.endpoint)
        socket.sndtimeo = round(timeout_s * 1000)
        try:
            socket.send(json.dumps(message).encode())
        except zmq.Again:
            return None
        while socket.poll(max(0, round((end_s - time.monotonic()) * 1000))):
            reply: dict[str, Any] = json.loads(socket.recv())
            if reply["id"] in (message["id"], None):
                return reply
        return None

    def _connect(self, kind: int, endpoint: str) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        socket.linger = 0
        # A request must not wait in a queue for a dead daemon, but a subscription must.
        socket.immediate = kind != zmq.SUB
        socket.ipv6 = "[" in endpoint
        socket.rcvhwm = 200
        # Without these, a connection that died in silence is never made again.
        socket.heartbeat_ivl, socket.heartbeat_timeout = 2000, 6000
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            socket.close()
            raise BadInput(
                f"'{endpoint}' is not an endpoint such as {DEFAULT_COMMAND_ENDPOINT}"
            ) from error
        return socket
