"""Devices of a Micro-Manager configuration. docs/drivers/micro-manager.md describes the options."""

from typing import Any

from gpialign_hardware.micro_manager.camera import MicroManagerCamera
from gpialign_hardware.micro_manager.core import Core, CoreOptions
from gpialign_hardware.micro_manager.mechanisms import MicroManagerAxis, MicroManagerSelector
from gpialignd.devices.interfaces import Backend

__all__ = ["MicroManagerBackend"]


class MicroManagerBackend(Backend):
    """All the devices share one core, which is loaded when the first of them connects."""

    drivers = (MicroManagerCamera, MicroManagerAxis, MicroManagerSelector)
    Options = CoreOptions
    is_exclusive = True

    def __init__(self, options: Any) -> None:
        super().__init__(options)
        self.core = Core(options)

    def close(self) -> None:
        self.core.close()
