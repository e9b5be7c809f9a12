"""What the EPICS drivers share: the network's options, and a connection each."""

from functools import partial
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PositiveFloat

from gpialign_hardware.epics.connection import Connection, split_address
from gpialignd.devices.interfaces import Driver, Settings


def _checked_address(address: str) -> str:
    split_address(address)
    return address


PvName = Annotated[str, Field(pattern=r"^[!-~]+$")]


class NetworkOptions(Settings):
    addresses: tuple[Annotated[str, AfterValidator(_checked_address)], ...] = ()
    """Where to search for PVs, as ``host`` or ``host:port``. Unless given, as EPICS_CA_* say."""
    timeout_s: PositiveFloat = 2.0
    """How long an IOC may take to be found, or to answer."""


class EpicsDriver(Driver):
    def __init__(self, options: Any, backend: Any) -> None:
        super().__init__(options, backend)
        network = backend.options
        self._ioc = Connection(
            network.addresses, network.timeout_s, partial(setattr, self, "waiting_for")
        )

    def interrupt(self) -> None:
        self._ioc.interrupt()

    def close(self) -> None:
        self._ioc.close()
