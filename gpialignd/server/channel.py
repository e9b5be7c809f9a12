"""The pipe between the daemon and its front, the process that holds the command socket."""

import socket
import struct
import threading
from contextlib import suppress
from enum import IntEnum
from multiprocessing.connection import Connection
from typing import NamedTuple

_HEADER = struct.Struct("!BQ")
_SEND_PATIENCE = struct.pack("ll", 5, 0)
"""Seconds and microseconds. An end that takes nothing for so long has stopped for good."""


class Kind(IntEnum):
    START = 1
    """To the front: where to listen, and the keys. From it: the endpoint, or why not."""
    REQUEST = 2
    TAKEN = 3
    """A request has been read, and its reply will come later."""
    REPLY = 4
    STATUS = 5


class Message(NamedTuple):
    kind: Kind
    ticket: int
    """The front's number for a request."""
    payload: bytes


class Channel:
    """Any thread can send. Once the other end has gone, sending does nothing."""

    def __init__(self, end: socket.socket) -> None:
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, _SEND_PATIENCE)
        self._socket = end
        self._connection = Connection(end.dup().detach())
        self._sending = threading.Lock()

    def fileno(self) -> int:
        return self._connection.fileno()

    def send(self, kind: Kind, ticket: int = 0, payload: bytes = b"") -> None:
        with self._sending:
            try:
                self._connection.send_bytes(_HEADER.pack(kind, ticket) + payload)
            except OSError:
                self._hang_up()

    def receive(self) -> Message | None:
        """None once the other end has gone."""
        try:
            data = self._connection.recv_bytes()
        except (EOFError, OSError):
            return None
        kind, ticket = _HEADER.unpack_from(data)
        return Message(Kind(kind), ticket, data[_HEADER.size :])

    def close(self) -> None:
        with self._sending:
            self._hang_up()
            self._connection.close()
            self._socket.close()

    def _hang_up(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)


def pack_request(connection: bytes, public_key: bytes, body: bytes) -> bytes:
    return bytes([len(connection), len(public_key)]) + connection + public_key + body


def unpack_request(payload: bytes) -> tuple[bytes, bytes, bytes]:
    key_at, body_at = 2 + payload[0], 2 + payload[0] + payload[1]
    return payload[2:key_at], payload[key_at:body_at], payload[body_at:]
