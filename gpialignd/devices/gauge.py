"""Gauges. A dead thermometer is worth a warning, but is no reason to stop aligning."""

from typing import Any

from gpialignd.devices.abort import Abort
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Gauge
from gpialignd.devices.settings import GaugeSettings
from gpialignd.errors import DeviceFault


class GuardedGauge(Guard[Gauge, GaugeSettings]):
    value: float | None = None
    trouble: str | None = None

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"value": self.value}

    def read(self, abort: Abort) -> float | None:
        """The value now, or None with the cause in ``trouble``."""
        try:
            reading = self._start("reading", lambda permit: permit.read(self._value))
            self.value, self.trouble = reading.result(abort), None
        except DeviceFault as fault:
            self.value, self.trouble = None, str(fault)
        return self.value

    def _value(self, driver: Gauge) -> float:
        return self._finite(driver.read())
