"""An axis: a motor record, or a set point with a readback, as piezo mirrors often have."""

from typing import Self

from pydantic import PositiveFloat, model_validator

from gpialign_hardware.epics.connection import Connection, field_of
from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.epics.motor import Motor
from gpialign_hardware.epics.output import Output, output_fields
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
        self._ramp = [field_of(options.pv, field) for field in ("OROC", "OVAL", "SCAN")]
        optional = [*output_fields(options.pv), *self._ramp]
        ioc.open(options.pv, options.readback, options.stop, optional=optional)
        self._demand = Output(ioc, options.pv)
        self.readback = options.readback

    def travel(self) -> tuple[float, float]:
        return self._ioc.read(self._options.pv)[0].limits

    def move(self, target: float) -> None:
        ioc, deadband = self._ioc, self._options.deadband
        demand = self._as_held(target)
        self._check_ramp(demand)

        def has_arrived() -> bool:
            position = ioc.number(self.readback)
            ioc.waits_for(f"{self.readback}, at {position:.6g}, to come within its deadband")
            return abs(position - target) <= deadband

        with ioc.interruptible(self._stop):
            self._demand.write(demand)
            ioc.until(has_arrived)

    def _as_held(self, target: float) -> float:
        """A longout would truncate."""
        pv, deadband = self._options.pv, self._options.deadband
        if self._ioc.read(pv)[0].data.dtype.kind == "f":
            return target
        if abs(round(target) - target) > deadband:
            raise DeviceFault(
                f"{pv} holds only whole numbers, and none is within the deadband of {target:.6g}: "
                "give it a deadband and a readback_tolerance of at least 0.5"
            )
        return round(target)

    def _check_ramp(self, target: float) -> None:
        ioc, (rate, output, scan) = self._ioc, self._ramp
        if not (most := abs(ioc.raw(rate))) or ioc.text(scan) != "Passive":
            return
        if abs(target - ioc.raw(output)) > most + self._options.deadband:
            raise DeviceFault(
                f"{rate} lets it change by only {most:g} each time it processes, "
                "and its SCAN is Passive, so it would stop short"
            )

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
