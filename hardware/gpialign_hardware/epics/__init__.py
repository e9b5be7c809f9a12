"""Drivers for EPICS, over Channel Access. docs/drivers/epics.md describes their options."""

from gpialign_hardware.epics.axis import EpicsAxis
from gpialign_hardware.epics.camera import EpicsCamera
from gpialign_hardware.epics.driver import NetworkOptions
from gpialign_hardware.epics.gauge import EpicsGauge
from gpialign_hardware.epics.mirror import EpicsMirror
from gpialign_hardware.epics.selector import EpicsSelector
from gpialign_hardware.epics.wfs import EpicsWavefrontSensor
from gpialignd.devices.interfaces import Backend

__all__ = ["EpicsBackend"]


class EpicsBackend(Backend):
    drivers = (EpicsAxis, EpicsCamera, EpicsGauge, EpicsMirror, EpicsSelector, EpicsWavefrontSensor)
    Options = NetworkOptions
