"""Exactly one reply to each request that the front passes on, whatever it holds."""

import select
import threading
import time
from collections.abc import Callable
from functools import partial

import structlog

from gpialignd.errors import GpialignError, with_cause
from gpialignd.protocol.requests import parse_request, request_id
from gpialignd.protocol.wire import RequestId, decode, encode, encoded_success, failure
from gpialignd.server.channel import Channel, Kind, Message, unpack_request
from gpialignd.server.dispatch import Dispatcher
from gpialignd.server.later import Later, Pending, PendingReplies
from gpialignd.supervisor.plan import Result
from gpialignd.supervisor.status import Status

log = structlog.get_logger()


class Server:
    def __init__(
        self, channel: Channel, dispatcher: Dispatcher, status: Callable[[], Status]
    ) -> None:
        self.has_lost_its_front = False
        self._channel = channel
        self._dispatcher = dispatcher
        self._status = status
        self._sharing = threading.Lock()
        self._pending = PendingReplies(
            lambda each, outcome: self._reply(each.ticket, each.id, outcome)
        )
        self._poller = select.poll()
        self._poller.register(channel.fileno(), select.POLLIN)

    def share_status(self) -> Status:
        """From any thread. It goes ahead of every reply and event, so it never lags them."""
        with self._sharing:
            status = self._status()
            self._channel.send(Kind.STATUS, payload=encode(status))
        return status

    def serve_until(self, end_s: float) -> None:
        while (now_s := time.monotonic()) < end_s:
            wait_s = min(end_s, self._pending.next_due_s) - now_s
            if self._poller.poll(max(0.0, wait_s * 1e3)):
                if message := self._channel.receive():
                    self._take(message)
                else:
                    self.has_lost_its_front = True
                    self._poller.unregister(self._channel.fileno())
            self._pending.answer_overdue()

    def _take(self, message: Message) -> None:
        connection, public_key, body = unpack_request(message.payload)
        id = None
        try:
            fields = decode(body)
            id = request_id(fields)
            make_room = partial(self._pending.make_room, connection)
            result = self._dispatcher.handle(parse_request(fields), public_key.decode(), make_room)
        except Exception as error:
            self._channel.send(Kind.REPLY, message.ticket, encode(failure(id, _logged(error))))
            return
        if isinstance(result, Later):
            self._channel.send(Kind.TAKEN, message.ticket)
            due_s = time.monotonic() + result.timeout_s
            self._pending.add(Pending(message.ticket, connection, id, result, due_s))
        else:
            self._reply(message.ticket, id, lambda: result)

    def _reply(self, ticket: int, id: RequestId | None, outcome: Callable[[], Result]) -> None:
        try:
            reply = encoded_success(encode(id), _encode_in_pieces(outcome()))
        except Exception as error:
            reply = encode(failure(id, _logged(error)))
        self.share_status()
        self._channel.send(Kind.REPLY, ticket, reply)


def _encode_in_pieces(result: Result) -> bytes:
    """The encoder lets no other thread run, and a long list in one piece would hold up an abort."""
    if not isinstance(result, dict):
        return encode(result)

    def piece(value: object) -> bytes:
        if not isinstance(value, list):
            return encode(value)
        # Bytes are JSON already.
        return b"[%b]" % b",".join(it if isinstance(it, bytes) else encode(it) for it in value)

    return b"{%b}" % b",".join(b"%b:%b" % (encode(key), piece(it)) for key, it in result.items())


def _logged(error: Exception) -> GpialignError:
    if not isinstance(error, GpialignError):
        log.error("a request failed unexpectedly", exc_info=error)
    return with_cause(error)
