"""The motor record."""

from gpialign_hardware.epics.connection import Connection
from gpialignd.errors import DeviceFault

_FLAGS = {
    "HLS": "it is on its high limit switch",
    "LLS": "it is on its low limit switch",
    "LVIO": "the move breaks a soft limit",
}
_MSTA_BITS = {6: "it has stalled", 9: "its controller reports a problem", 12: "no communication"}
_FIELDS = ("VAL", "RBV", "DMOV", "STOP", "LLM", "HLM", "SET", "SPMG", "RDBD", "MRES", "MSTA")


class Motor:
    def __init__(self, ioc: Connection, record: str) -> None:
        self._ioc, self._record = ioc, record
        ioc.open(*map(self._field, (*_FIELDS, *_FLAGS)))
        self.readback = self._field("RBV")
        self._done_values = ioc.watch(self._field("DMOV"))

    def travel(self) -> tuple[float, float]:
        low, high = self._numbers("LLM", "HLM")
        return low, high

    def move(self, target: float) -> None:
        ioc, seen = self._ioc, self._done_values
        self._check_usable()
        with ioc.interruptible(self._stop):
            ioc.until(self._is_done)
            seen.clear()
            ioc.write(self._field("VAL"), target)
            # Some servers complete the write before DMOV has even fallen.
            ioc.until(lambda: 0 in seen, f"{self._record} did not set off")
            ioc.until(self._is_done)
        self._check_arrival(target)

    def _check_usable(self) -> None:
        calibrating, switch = self._ioc.read(self._field("SET"), self._field("SPMG"))
        if calibrating.number:
            raise DeviceFault(f"{calibrating.pv} is Set: a move would only redefine the position")
        if switch.label in ("Stop", "Pause"):
            raise DeviceFault(f"{switch.pv} is {switch.label}")

    def _check_arrival(self, target: float) -> None:
        """The flags only explain a miss: they can be left over from another move."""
        reached, deadband, step, status = self._numbers("RBV", "RDBD", "MRES", "MSTA")
        if abs(reached - target) <= max(deadband, abs(step)):
            return
        flags = zip(_FLAGS.values(), self._numbers(*_FLAGS), strict=True)
        causes = [cause for cause, raised in flags if raised]
        causes += [cause for bit, cause in _MSTA_BITS.items() if int(status) >> bit & 1]
        if causes:
            raise DeviceFault(f"{self._record} stopped at {reached:.6g}: {'; '.join(causes)}")

    def _stop(self) -> None:
        self._ioc.post(self._field("STOP"), 1)
        # At the end of a stop the record overwrites VAL, and with it any move that came since.
        self._ioc.until(self._is_done, f"{self._record} did not stop")

    def _is_done(self) -> bool:
        return bool(self._numbers("DMOV")[0])

    def _numbers(self, *fields: str) -> list[float]:
        return [reading.number for reading in self._ioc.read(*map(self._field, fields))]

    def _field(self, field: str) -> str:
        return f"{self._record}.{field}"
