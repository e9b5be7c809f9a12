"""Any numeric PV as a gauge."""

from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.scale import Scale
from gpialignd.devices.interfaces import Gauge, Settings


class GaugeOptions(Settings):
    pv: PvName
    scale: Scale = 1.0
    offset: float = 0.0
    """Added after scaling."""


class EpicsGauge(EpicsDriver, Gauge):
    Options = GaugeOptions
    options: GaugeOptions

    def connect(self) -> None:
        self._ioc.open(self.options.pv)

    def read(self) -> float:
        return self._ioc.number(self.options.pv) * self.options.scale + self.options.offset
