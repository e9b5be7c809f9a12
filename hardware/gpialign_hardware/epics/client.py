"""caproto's threading client, kept from the habits that do not suit a daemon.

This is the only module that imports caproto, so a configuration can be checked without it.
"""

import socket
from collections.abc import Sequence
from typing import Any

from caproto import get_client_address_list
from caproto.threading.client import Batch, Context, SharedBroadcaster


class _SearchSocket(socket.socket):
    """caproto's own listens on every interface, on a port that another client may be given too."""

    def __init__(self, interface: str) -> None:
        super().__init__(socket.AF_INET, socket.SOCK_DGRAM)
        self.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._interface = interface

    def bind(self, _: Any, /) -> None:
        super().bind((self._interface, 0))


class _Searcher(SharedBroadcaster):  # type: ignore[misc]
    """Searches the given addresses, and sends nothing anywhere else."""

    def __init__(self, addresses: Sequence[tuple[str, int]]) -> None:
        self.addresses = addresses
        self.trouble: dict[str, OSError] = {}
        local = all(host == "localhost" or host.startswith("127.") for host, _ in addresses)
        self._socket = _SearchSocket("127.0.0.1" if local else "")
        super().__init__(registration_retry_time=None)

    @property
    def udp_sock(self) -> socket.socket:
        return self._socket

    @udp_sock.setter
    def udp_sock(self, offered: socket.socket | None) -> None:
        if offered is not None:
            offered.close()

    def send(self, *commands: Any) -> None:
        datagram = self.broadcaster.send(*commands)
        for host, port in self.addresses:
            try:
                self._socket.sendto(datagram, (host, port))
            except OSError as error:  # Raised, it would end the search of the other addresses.
                self.trouble[host] = error

    def disconnect(self) -> None:
        super().disconnect(wait=False)
        self.search_now()  # Wakes the search thread, so that it ends.

    def _register(self) -> None:
        """A repeater only helps a client to reconnect by itself."""
        self._searching_enabled.set()


class Client(Context):  # type: ignore[misc]
    def __init__(self, addresses: Sequence[tuple[str, int]]) -> None:
        super().__init__(_Searcher(addresses or get_client_address_list()))

    def reconnect(self, keys: Any) -> None:
        """Never. An IOC that has restarted may have lost its positions, which a reset reads."""

    def close(self) -> None:
        # caproto would leave the callback thread of a circuit that has died.
        for circuit in list(self.circuit_managers.values()):
            circuit.disconnect()
        self.disconnect(wait=False)

    def batch(self) -> Any:
        """For all requests: ``PV.write`` would wait for a lost IOC, then send the value again."""
        return Batch(timeout=None)

    def describe_search(self) -> str:
        trouble = self.broadcaster.trouble
        return ", ".join(
            f"{host}:{port}" + (f" ({trouble[host]})" if host in trouble else "")
            for host, port in self.broadcaster.addresses
        )
