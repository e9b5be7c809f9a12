"""An axis: a motor record, or a set point with a readback, as piezo mirrors often have."""

from typing import Self

from pydantic import PositiveFloat, model_validator

from gpialign_hardware.epics.connection import Connection
from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.epics.motor import Motor
from gpialignd.devices.interfaces import Axis, Settings
from gpialignd.errors import DeviceFault


class SetPointOptions(Settings):
    pv: PvName
    readback: PvName
    deadband: PositiveFloat
    """The move has ended once the readback is this near."""
    stop: PvName | None = None


class AxisOptions(Settings):
    motor: PvName | None = None
    set_point: SetPointOptions | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.motor is None) == (self.set_point is None):
            raise ValueError("give either motor or set_point")
        if self.motor and "." in self.motor:
            raise ValueError("motor is the name of a record, with no field")
        return self


class _SetPoint:
    def __init__(self, ioc: Connection, options: SetPointOptions) -> None:
        self._ioc, self._options = ioc, options
        ioc.open(options.pv, options.readback, options.stop)
        self.readback = options.readback

    def travel(self) -> tuple[float, float]:
        limits = self._ioc.read(self._options.pv)[0].metadata
        return float(limits.lower_ctrl_limit), float(limits.upper_ctrl_limit)

    def move(self, target: float) -> None:
        ioc, options = self._ioc, self._options
        with ioc.interruptible(self._stop):
            ioc.write(options.pv, target)
            ioc.until(lambda: abs(ioc.number(self.readback) - target) <= options.deadband)

    def _stop(self) -> None:
        if self._options.stop is not None:
            self._ioc.post(self._options.stop, 1)


class EpicsAxis(EpicsDriver, Axis):
    Options = AxisOptions
    options: AxisOptions
    _drive: Motor | _SetPoint

    def connect(self) -> None:
        if self.options.set_point is not None:
            self._drive = _SetPoint(self._ioc, self.options.set_point)
        elif self.options.motor is not None:
            self._drive = Motor(self._ioc, self.options.motor)

    def position(self) -> float:
        return self._ioc.number(self._drive.readback)

    def limits(self) -> tuple[float, float] | None:
        low, high = self._drive.travel()
        return None if low == high else (low, high)

    def move(self, target: float) -> None:
        # Checked here: an ao record would go to its limit instead, and some motors go past it.
        low, high = self.limits() or (target, target)
        if not low <= target <= high:
            raise DeviceFault(f"{target:.6g} is outside the IOC's limits of {low:g} to {high:g}")
        self._drive.move(target)
