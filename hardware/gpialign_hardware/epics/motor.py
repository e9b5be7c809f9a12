"""The motor record."""

import time

from gpialign_hardware.epics.connection import Connection
from gpialign_hardware.epics.output import Output, output_fields
from gpialignd.errors import DeviceFault

_FLAGS = {
    "HLS": "it is on its high limit switch",
    "LLS": "it is on its low limit switch",
    "LVIO": "the move breaks a soft limit",
}
_MSTA_BITS = {6: "it has stalled", 9: "its controller reports a problem"}
_SETS_OFF_S = 1.0
"""How long a stop looks out for a move that was sent and has not begun."""
_FIELDS = (
    *("VAL", "RBV", "DMOV", "MOVN", "STOP", "LLM", "HLM"),
    *("SET", "SPMG", "RDBD", "MRES", "MSTA"),
)


class Motor:
    def __init__(self, ioc: Connection, record: str) -> None:
        self._ioc, self._record = ioc, record
        ioc.open(*map(self._field, (*_FIELDS, *_FLAGS)), optional=output_fields(record))
        self._demand = Output(ioc, self._field("VAL"))
        self.readback = self._field("RBV")
        self._done_values = ioc.watch(self._field("DMOV"))
        self._is_sent = False

    def travel(self) -> tuple[float, float]:
        low, high = self._numbers("LLM", "HLM")
        return low, high

    def move(self, target: float) -> None:
        ioc, seen = self._ioc, self._done_values
        self._check_usable()
        self._is_sent = False
        with ioc.interruptible(self._stop):
            ioc.until(self._has_ended)
            seen.clear()
            self._is_sent = True
            self._demand.write(target, meanwhile=self._check_usable)
            # Some servers complete the write before DMOV has even fallen.
            ioc.until(lambda: 0 in seen, f"{self._record} did not set off")
            ioc.until(self._has_ended)
        self._check_arrival(target)

    def _check_usable(self) -> None:
        calibrating, switch = self._ioc.read(self._field("SET"), self._field("SPMG"))
        if calibrating.raw:
            raise DeviceFault(f"{calibrating.pv} is Set: a move would only redefine the position")
        if switch.text in ("Stop", "Pause"):
            raise DeviceFault(f"{switch.pv} is {switch.text}")

    def _has_ended(self) -> bool:
        self._check_usable()  # A pause in mid-move leaves DMOV down for good.
        self._ioc.waits_for(f"{self._record} to stop moving")
        return self._is_done()

    def _check_arrival(self, target: float) -> None:
        """With no encoder, a motor that has stalled still counts its way to the target."""
        reached, deadband, step, status = self._numbers("RBV", "RDBD", "MRES", "MSTA")
        causes = [cause for bit, cause in _MSTA_BITS.items() if int(status) >> bit & 1]
        if abs(reached - target) > max(deadband, abs(step)):  # Flags can outlast their move.
            flags = zip(_FLAGS.values(), self._numbers(*_FLAGS), strict=True)
            causes += [cause for cause, raised in flags if raised]
        if causes:
            raise DeviceFault(f"{self._record} stopped at {reached:.6g}: {'; '.join(causes)}")

    def _stop(self) -> None:
        is_early = self._is_sent and 0 not in self._done_values
        self._ioc.post(self._field("STOP"), 1)
        if is_early:  # A server that has not yet set off may clear STOP as it does.
            end_s = time.monotonic() + _SETS_OFF_S
            self._ioc.until(lambda: 0 in self._done_values or time.monotonic() > end_s)
            self._ioc.post(self._field("STOP"), 1)
        if self._ioc.text(self._field("SPMG")) == "Pause":
            # A paused record ignores STOP, and would go on to our target at the next Go.
            self._ioc.until(lambda: not self._ioc.raw(self._field("MOVN")), "it runs on")
            self._ioc.post(self._field("VAL"), self._ioc.raw(self.readback))
            self._ioc.read(self.readback)  # Answered only once the write has been taken.
            return
        # At the end of a stop the record overwrites VAL, and with it any move that came since.
        self._ioc.until(self._is_done, f"{self._record} did not stop")

    def _is_done(self) -> bool:
        return bool(self._ioc.raw(self._field("DMOV")))

    def _numbers(self, *fields: str) -> list[float]:
        return [reading.number for reading in self._ioc.read(*map(self._field, fields))]

    def _field(self, field: str) -> str:
        return f"{self._record}.{field}"
