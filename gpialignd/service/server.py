"""The ROUTER socket: exactly one reply to each message, whatever it holds."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import structlog
import zmq

from gpialignd.errors import GpialignError, Refused, with_cause
from gpialignd.protocol.requests import RequestId, failure, parse_request, request_id, success
from gpialignd.protocol.wire import MAX_WIRE_BYTES, BadRequest, decode, encode
from gpialignd.service.dispatch import Dispatcher
from gpialignd.service.plan import Later, Result
from gpialignd.service.security import Gate, Socket

MAX_PENDING_REPLIES = 256
_MAX_UNREAD_REQUESTS = 16
"""For each client. Beyond this, its messages wait on its own side."""
_MORE = int(zmq.SNDMORE)

log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class _Pending:
    address: list[bytes]
    id: RequestId | None
    later: Later
    due_s: float


def configure(socket: Socket) -> Socket:
    socket.maxmsgsize = MAX_WIRE_BYTES
    socket.rcvhwm = _MAX_UNREAD_REQUESTS
    return socket


class Server:
    def __init__(self, socket: Socket, gate: Gate, dispatcher: Dispatcher) -> None:
        self._socket = socket
        self._gate = gate
        self._dispatcher = dispatcher
        self._pending: list[_Pending] = []
        self._watched: WeakSet[Any] = WeakSet()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK)
        self._sources: list[tuple[Any, int]] = [(socket, zmq.POLLIN), (self._bell, zmq.POLLIN)]

    def wake(self, *_: object) -> None:
        """From any thread."""
        os.eventfd_write(self._bell, 1)

    def serve_until(self, end_s: float) -> None:
        while (now_s := time.monotonic()) < end_s:
            next_s = min([end_s, *(pending.due_s for pending in self._pending)])
            for source, _ in zmq.zmq_poll(self._sources, max(0, int((next_s - now_s) * 1e3) + 1)):
                if source is self._socket:
                    self._answer_one()
                else:
                    os.eventfd_read(self._bell)
            if self._pending:
                self.answer_pending()

    def answer_pending(self) -> None:
        for pending in list(self._pending):
            later = pending.later
            if later.future.done() or time.monotonic() >= pending.due_s:
                self._pending.remove(pending)
                outcome = later.future.result if later.future.done() else later.on_timeout
                self._send(pending.address, _reply(pending.id, outcome))

    def _answer_one(self) -> None:
        frames = [self._socket.recv(copy=False)]
        while frames[-1].more:
            frames.append(self._socket.recv(copy=False))
        parts = [frame.bytes for frame in frames]
        # REQ ends its address with an empty frame. DEALER may or may not.
        body_at = parts.index(b"", 1, -1) + 1 if b"" in parts[1:-1] else 1
        address, id = parts[:body_at], None
        try:
            if len(parts) != body_at + 1:
                raise BadRequest("a request is one frame")
            message = decode(parts[-1])
            id = request_id(message)
            result = self._dispatcher.handle(parse_request(message), self._gate.caller(frames[-1]))
            if isinstance(result, Later):
                self._defer(address, id, result)
                return
            reply = success(id, result)
        except Exception as error:
            reply = failure(id, _logged(error))
        self._send(address, reply)

    def _defer(self, address: list[bytes], id: RequestId | None, later: Later) -> None:
        if len(self._pending) >= MAX_PENDING_REPLIES:
            if later.timeout_s == float("inf"):
                later.future.cancel()
            raise Refused(f"{MAX_PENDING_REPLIES} requests are already waiting", code="busy")
        self._pending.append(_Pending(address, id, later, time.monotonic() + later.timeout_s))
        if later.future not in self._watched:
            self._watched.add(later.future)
            later.future.add_done_callback(self.wake)

    def _send(self, address: list[bytes], reply: Result) -> None:
        # A ROUTER drops what a client has no room for; it never blocks.
        for part in address:
            self._socket.send(part, _MORE)
        self._socket.send(encode(reply))


def _reply(id: RequestId | None, outcome: Callable[[], Result]) -> Result:
    try:
        return success(id, outcome())
    except Exception as error:
        return failure(id, _logged(error))


def _logged(error: Exception) -> GpialignError:
    if not isinstance(error, GpialignError):
        log.error("a request failed unexpectedly", exc_info=error)
    return with_cause(error)
