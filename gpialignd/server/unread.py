"""A limit, in bytes, on the replies that wait for clients who are not reading them."""

import json
from typing import NamedTuple

import zmq

from gpialignd.errors import Refused
from gpialignd.protocol.wire import encode, failure
from gpialignd.server.security import Socket

MAX_UNREAD_BYTES = 16 << 20
"""For each connection."""
_MAX_UNREAD_BYTES_OF_ALL = 64 << 20
_SMALL_BYTES = 16 << 10
"""ZeroMQ's own limit of 1000 messages is enough for these. The reply to any change is one."""
_MORE = int(zmq.SNDMORE)


class _Sent(NamedTuple):
    connection: bytes
    size: int
    tracker: zmq.MessageTracker


class UnreadReplies:
    def __init__(self, router: Socket) -> None:
        self._router = router
        self._sent: list[_Sent] = []

    def send(self, address: list[bytes], reply: bytes) -> None:
        """A ROUTER never blocks. A large reply that a client has no room for becomes a refusal."""
        for part in address:
            self._router.send(part, _MORE)
        if len(reply) <= _SMALL_BYTES:
            self._router.send(reply)
        elif self._has_room(address[0], len(reply)):
            frame = zmq.Frame(reply, track=True, copy=False)
            tracker = self._router.send(frame, copy=False, track=True)
            assert tracker is not None
            self._sent.append(_Sent(address[0], len(reply), tracker))
        else:
            id = json.loads(reply[: reply.index(b',"ok":')] + b"}")["id"]
            refusal = Refused("too many earlier replies have not been read", code="busy")
            self._router.send(encode(failure(id, refusal)))

    def _has_room(self, connection: bytes, size: int) -> bool:
        """A client that has read everything always has, whatever the others do."""
        self._sent = [sent for sent in self._sent if not sent.tracker.done]
        own = sum(sent.size for sent in self._sent if sent.connection == connection)
        of_all = sum(sent.size for sent in self._sent)
        return not own or (
            own + size <= MAX_UNREAD_BYTES and of_all + size <= _MAX_UNREAD_BYTES_OF_ALL
        )
