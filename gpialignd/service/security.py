"""Who may connect: anybody on this machine, or with CURVE only the listed keys."""

import errno
from dataclasses import dataclass

import zmq
from zmq.auth.thread import ThreadAuthenticator

from gpialignd.config.schema import Config
from gpialignd.errors import BadInput, Refused
from gpialignd.protocol.addresses import is_loopback
from gpialignd.protocol.keys import read_key_pair

Socket = zmq.Socket[bytes]

_DOMAIN = "gpialignd"


@dataclass(frozen=True)
class Caller:
    key_name: str | None = None
    is_operator: bool = True


def check_security(config: Config) -> None:
    """Refuse a set-up that would take commands from the network unauthenticated."""
    if config.security is not None:
        read_key_pair(config.security.secret_key_file)
    for endpoint in (config.service.command_endpoint, config.service.telemetry_endpoint):
        if not endpoint.startswith(("tcp://", "ipc://")):
            raise BadInput(f"'{endpoint}' is not an endpoint such as tcp://127.0.0.1:5730")
        if config.security is None and not _is_local(endpoint):
            raise BadInput(
                f"{endpoint} can be reached from other machines, so it needs a security "
                "section with CURVE keys; make them with gpialign keygen"
            )


class Gate:
    """Binds the daemon's sockets, and knows who is behind each message."""

    def __init__(self, context: "zmq.Context[Socket]", config: Config) -> None:
        check_security(config)
        self._callers: dict[str, Caller] = {}
        self._authenticator: ThreadAuthenticator | None = None
        if security := config.security:
            self._keys = read_key_pair(security.secret_key_file)
            self._callers = {
                client.public_key: Caller(name, client.role == "operator")
                for name, client in security.clients.items()
            }
            self._authenticator = ThreadAuthenticator(context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(_DOMAIN, self)

    def callback(self, domain: str, public_key: bytes) -> bool:
        """pyzmq's authenticator asks this about each new connection."""
        return public_key.decode() in self._callers

    def bind(self, socket: Socket, endpoint: str) -> str:
        """Returns the endpoint, with the port that was chosen if it was ``*``."""
        if self._authenticator:
            socket.curve_publickey, socket.curve_secretkey = self._keys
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

    def caller(self, frame: zmq.Frame) -> Caller:
        if self._authenticator is None:
            return Caller()
        return self._callers[str(frame.get("User-Id"))]

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()


def _is_local(endpoint: str) -> bool:
    if endpoint.startswith("ipc://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    return is_loopback(host)
