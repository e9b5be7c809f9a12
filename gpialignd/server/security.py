"""Who may connect: anybody on this machine, or with CURVE only the listed keys."""

import errno
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import zmq

from gpialignd.errors import BadInput, Refused
from gpialignd.protocol.addresses import is_loopback
from gpialignd.protocol.keys import read_key_pair

if TYPE_CHECKING:  # The front must start quickly, and stay small.
    from zmq.auth.thread import ThreadAuthenticator

    from gpialignd.config.schema import Config

Socket = zmq.Socket[bytes]

LINGER_MS = 200
_DOMAIN = "gpialignd"


class Keys(NamedTuple):
    public: str
    secret: str
    clients: Sequence[str]


def checked_keys(config: "Config") -> Keys | None:
    """Refuses a set-up that would take commands from the network unauthenticated."""
    for endpoint in (config.service.command_endpoint, config.service.telemetry_endpoint):
        if not endpoint.startswith(("tcp://", "ipc://")):
            raise BadInput(f"'{endpoint}' is not an endpoint such as tcp://127.0.0.1:5730")
        if config.security is None and not _is_local(endpoint):
            raise BadInput(
                f"{endpoint} can be reached from other machines, so it needs a security "
                "section with CURVE keys; make them with gpialign keygen"
            )
    if (security := config.security) is None:
        return None
    public, secret = read_key_pair(security.secret_key_file)
    clients = [client.public_key for client in security.clients.values()]
    return Keys(public.decode(), secret.decode(), clients)


class Gate:
    """Binds a socket so that only those who may can connect to it."""

    def __init__(self, context: "zmq.Context[Socket]", keys: Keys | None) -> None:
        self._keys = keys
        self._authenticator: ThreadAuthenticator | None = None
        if keys:
            from zmq.auth import thread

            self._authenticator = thread.ThreadAuthenticator(context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(_DOMAIN, self)

    def callback(self, domain: str, public_key: bytes) -> bool:
        """pyzmq's authenticator asks this about each new connection."""
        return self._keys is not None and public_key.decode() in self._keys.clients

    def bind(self, socket: Socket, endpoint: str) -> str:
        """Returns the endpoint, with the port that was chosen if it was ``*``."""
        if self._keys:
            socket.curve_publickey = self._keys.public.encode()
            socket.curve_secretkey = self._keys.secret.encode()
            socket.curve_server = True
        # With a domain set, ZeroMQ refuses its oldest framing. That has no handshake, so a web
        # page's request to this port could pass for a command.
        socket.zap_domain = _DOMAIN.encode()
        socket.ipv6 = "[" in endpoint
        try:
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            kind = BadInput if error.errno in (errno.EINVAL, errno.ENODEV) else Refused
            raise kind(f"cannot listen on {endpoint}: {error.strerror}") from error
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def public_key(self, frame: zmq.Frame) -> bytes:
        """Of whoever sent this frame. It is empty when there are no keys."""
        return str(frame.get("User-Id")).encode() if self._keys else b""

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()


def _is_local(endpoint: str) -> bool:
    if endpoint.startswith("ipc://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    return is_loopback(host)
