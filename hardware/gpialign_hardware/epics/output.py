"""A PV that commands something. An IOC can accept a write and do nothing about it."""

from collections.abc import Callable
from typing import Any

from gpialign_hardware.epics.connection import Connection, field_of
from gpialign_hardware.epics.reading import Reading
from gpialignd.errors import DeviceFault

_FIELDS = ("DISP", "DISV", "DISA", "SDIS")


def output_fields(pv: str) -> list[str]:
    """What to open as optional. A server that is no true IOC may have no fields."""
    return [field_of(pv, field) for field in _FIELDS]


class Output:
    def __init__(self, ioc: Connection, pv: str) -> None:
        """The PV and its ``output_fields`` must be open."""
        self._ioc, self.pv = ioc, pv
        self._interlock = field_of(pv, "DISA")
        if link := ioc.text(field_of(pv, "SDIS")).split():
            # DISA is copied from the link only as the record processes, so it may be old.
            self._interlock = link[0]
            ioc.open(optional=[self._interlock])

    def is_interlocked(self) -> bool:
        """False also if that cannot be known. The status after a write then shows it."""
        ioc = self._ioc
        return ioc.has(self._interlock) and (
            ioc.raw(self._interlock) == ioc.raw(field_of(self.pv, "DISV"), 1)
        )

    def is_stale(self, reading: Reading) -> bool:
        """It holds a write that was never carried out, though its interlock has let go since."""
        return reading.pv == self.pv and reading.disabled and not self.is_interlocked()

    def write(self, value: Any, meanwhile: Callable[[], None] = lambda: None) -> None:
        ioc = self._ioc
        if self.is_interlocked():  # The record would keep the value, and act on it much later.
            raise DeviceFault(f"{self.pv} is disabled by the interlock {self._interlock}")
        if ioc.raw(field_of(self.pv, "DISP")):
            raise DeviceFault(f"the IOC turned down {self.pv}: its DISP field is set")
        ioc.write(self.pv, value, meanwhile)
        ioc.read(self.pv)[0].check_enabled()
