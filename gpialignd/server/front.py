"""The command socket, in a small process of its own.

Python runs one thread at a time, so in the daemon a fit can delay a reply by milliseconds. The
front answers ``status`` from the copy that the daemon keeps up to date, and passes on the rest.
"""

import json
import signal
import socket
import sys
import time
from contextlib import ExitStack
from itertools import count
from typing import Any

import zmq

from gpialignd.errors import GpialignError
from gpialignd.protocol.wire import (
    MAX_REQUEST_BYTES,
    MAX_WIRE_BYTES,
    BadRequest,
    decode,
    encode,
    encoded_success,
    failure,
)
from gpialignd.server.channel import Channel, Kind, Message, pack_request
from gpialignd.server.security import LINGER_MS, Gate, Keys, Socket
from gpialignd.server.unread import UnreadReplies

_STATUS_LIFE_S = 1.0
"""A daemon that has been silent for longer must answer for itself, or be seen not to."""
_MAX_UNREAD_REQUESTS = 16
"""For each client. Beyond this, its messages wait on its own side."""
_WINDOW_BYTES = 64 * 1024
"""What the daemon may have left to read. The pipe holds more, so sending never blocks."""
_OVERHEAD_BYTES = 4096
_MAX_ADDRESS_BYTES = 4096
_ENVELOPE_KEYS = {"id", "command", "args", "client", "deadline", "validate_only"}


class Front:
    def __init__(self, router: Socket, gate: Gate, channel: Channel) -> None:
        self._router = router
        self._gate = gate
        self._channel = channel
        self._unread = UnreadReplies(router)
        self._tickets = count(1)
        self._addresses: dict[int, list[bytes]] = {}
        self._untaken_bytes: dict[int, int] = {}
        self._status, self._status_ends_s = b"", 0.0

    def serve(self) -> None:
        """Until the daemon has gone, however it went."""
        sources: list[tuple[Any, int]] = [
            (self._channel.fileno(), zmq.POLLIN),
            (self._router, zmq.POLLIN),
        ]
        while True:
            has_room = sum(self._untaken_bytes.values()) < _WINDOW_BYTES
            # The daemon's news comes first, so that no status is older than it need be.
            (source, _), *_ = zmq.zmq_poll(sources if has_room else sources[:1])
            if source is self._router:
                self._take_request()
            elif message := self._channel.receive():
                self._take_news(message)
            else:
                return

    def _take_news(self, message: Message) -> None:
        self._untaken_bytes.pop(message.ticket, None)
        if message.kind is Kind.STATUS:
            self._status, self._status_ends_s = message.payload, time.monotonic() + _STATUS_LIFE_S
        elif message.kind is Kind.REPLY:
            self._unread.send(self._addresses.pop(message.ticket), message.payload)

    def _take_request(self) -> None:
        frames = [self._router.recv(copy=False)]
        while frames[-1].more:
            frames.append(self._router.recv(copy=False))
        parts = [frame.bytes for frame in frames]
        # REQ ends its address with an empty frame. DEALER may or may not.
        body_at = parts.index(b"", 1, -1) + 1 if b"" in parts[1:-1] else 1
        address, body = parts[:body_at], parts[-1][: MAX_REQUEST_BYTES + 1]
        if len(parts) != body_at + 1 or sum(map(len, address)) > _MAX_ADDRESS_BYTES:
            self._unread.send(address, encode(failure(None, BadRequest("a request is one frame"))))
        elif time.monotonic() < self._status_ends_s and (id := _id_if_plain_status(body)):
            self._unread.send(address, encoded_success(id, self._status))
        else:
            ticket = next(self._tickets)
            self._addresses[ticket] = address
            self._untaken_bytes[ticket] = len(body) + _OVERHEAD_BYTES
            request = pack_request(address[0], self._gate.public_key(frames[-1]), body)
            self._channel.send(Kind.REQUEST, ticket, request)


def _id_if_plain_status(body: bytes) -> bytes | None:
    """As JSON. Anything at all unusual is left for the daemon to judge."""
    try:
        message = decode(body)
    except BadRequest:
        return None
    id, client, deadline = message.get("id"), message.get("client"), message.get("deadline")
    is_plain = (
        message.get("command") == "status"
        and message.keys() <= _ENVELOPE_KEYS
        and message.get("args") in (None, {})
        and ((type(id) is int and abs(id) < 2**63) or _is_name(id))
        and (client is None or _is_name(client))
        and (deadline is None or (type(deadline) is float and 0 < deadline < 1e10))
        and type(message.get("validate_only", False)) is bool
    )
    return json.dumps(id).encode() if is_plain else None


def _is_name(value: object) -> bool:
    return type(value) is str and 0 < len(value) <= 64 and value.isascii() and value.isprintable()


def run_front(end: socket.socket) -> None:
    with ExitStack() as closing:
        channel = Channel(end)
        closing.callback(channel.close)
        if (start := channel.receive()) is None:
            return
        endpoint, keys = json.loads(start.payload)
        context: zmq.Context[Socket] = closing.enter_context(zmq.Context())
        gate = Gate(context, keys and Keys(*keys))
        closing.callback(gate.close)
        router = closing.enter_context(context.socket(zmq.ROUTER))
        router.linger, router.maxmsgsize = LINGER_MS, MAX_WIRE_BYTES
        router.rcvhwm = _MAX_UNREAD_REQUESTS
        try:
            channel.send(Kind.START, payload=encode({"endpoint": gate.bind(router, endpoint)}))
        except GpialignError as error:
            channel.send(Kind.START, payload=encode(error.as_dict()))
        else:
            Front(router, gate, channel).serve()


if __name__ == "__main__":
    # systemd and a terminal signal the whole group. The front serves until the daemon has stopped.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    run_front(socket.socket(fileno=int(sys.argv[1])))
