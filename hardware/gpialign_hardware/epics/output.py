"""A PV that commands something. An IOC can accept a write and do nothing about it."""

from collections.abc import Callable
from typing import Any

from gpialign_hardware.epics.connection import Connection, field_of
from gpialign_hardware.epics.reading import Reading
from gpialignd.errors import DeviceFault

_FIELDS = ("DISP", "DISV", "DISA", "SDIS", "SDIS$", "SIMM", "SCAN", "PROC")


def output_fields(pv: str) -> list[str]:
    """What to open as optional. A server that is no true IOC may have no fields."""
    return [field_of(pv, field) for field in _FIELDS]


class Output:
    def __init__(self, ioc: Connection, pv: str) -> None:
        """The PV and its ``output_fields`` must be open."""
        self._ioc, self.pv = ioc, pv
        self._interlock = field_of(pv, "DISA")
        if link := ioc.link(field_of(pv, "SDIS")):
            # DISA is copied from the link only as the record processes, so it may be old.
            self._interlock = link
            ioc.open(optional=[self._interlock])

    def is_interlocked(self) -> bool:
        """False also if that cannot be known. The status after a write then shows it."""
        ioc = self._ioc
        return ioc.has(self._interlock) and (
            ioc.raw(self._interlock) == ioc.raw(field_of(self.pv, "DISV"), 1)
        )

    def is_stale(self, reading: Reading) -> bool:
        """It holds a write that was only simulated, or that an interlock stopped and let go of."""
        was_stopped = reading.disabled and not self.is_interlocked()
        return reading.pv == self.pv and (was_stopped or self._is_simulating())

    def write(self, value: Any, meanwhile: Callable[[], None] = lambda: None) -> None:
        ioc = self._ioc
        if self.is_interlocked():  # The record would keep the value, and act on it much later.
            raise DeviceFault(f"{self.pv} is disabled by the interlock {self._interlock}")
        if ioc.raw(field_of(self.pv, "DISP")):
            raise DeviceFault(f"the IOC turned down {self.pv}: its DISP field is set")
        ioc.write(self.pv, value, meanwhile)
        if ioc.text(field_of(self.pv, "SCAN")) not in ("Passive", ""):
            # A write does not process such a record, which would act only at its next scan.
            ioc.write(field_of(self.pv, "PROC"), 1, meanwhile)
        ioc.read(self.pv)[0].check_enabled()
        if self._is_simulating():
            raise DeviceFault(f"{self.pv} is in simulation mode (SIMM): no hardware was told")

    def _is_simulating(self) -> bool:
        return bool(self._ioc.raw(field_of(self.pv, "SIMM")))
