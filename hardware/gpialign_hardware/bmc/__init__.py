"""A Boston Micromachines mirror, through the vendor's SDK."""

import time

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat

from gpialign_hardware.bmc.layout import read_channel_map, read_flat
from gpialign_hardware.bmc.sdk import open_controller
from gpialign_hardware.scale import Scale
from gpialignd.devices.interfaces import Backend, ConfigPath, DeformableMirror, Settings
from gpialignd.errors import Refused


class BmcOptions(Settings):
    serial: str = Field(pattern=r"^[!-~]{11}$")
    sdk_path: ConfigPath | None = None
    actuator_map: ConfigPath
    first_channel: int = Field(ge=0, le=1)
    """No default: a map read one channel out would look sound, and poke the wrong actuators."""
    flat: ConfigPath
    gain_um: Scale
    exponent: float = Field(2.0, ge=1, le=3)
    """The surface is ``gain_um * command ** exponent``."""
    max_command: float = Field(gt=0, le=1)
    settle_s: NonNegativeFloat = 0.002


class BmcMirror(DeformableMirror):
    """Commands are fractions of the controller's highest voltage. Closing leaves them applied."""

    Options = BmcOptions

    def connect(self) -> None:
        options = self.options
        # The tables first, so that a bad one is found before the controller is touched.
        channels = read_channel_map(options.actuator_map, options.first_channel)
        flat = read_flat(options.flat, channels, options.max_command)
        self._controller = open_controller(options.serial, options.sdk_path)
        count, needed = self._controller.channel_count, channels.max() + 1
        if needed > count:
            raise Refused(f"{options.actuator_map} needs {needed} channels; there are {count}")
        if len(flat) not in (needed, count):
            raise Refused(
                f"{options.flat} has {len(flat)} values: the map needs {needed}, "
                f"and the controller has {count} channels"
            )
        self._flat = np.pad(flat, (0, count - len(flat)))
        self._fitted = channels >= 0
        self._channels = channels[self._fitted]

    def write(self, surface_um: NDArray[np.float64]) -> None:
        options = self.options
        if surface_um.shape != self._fitted.shape:
            raise Refused(
                f"{options.actuator_map} has shape {self._fitted.shape}, "
                f"but the DM is configured as {surface_um.shape}"
            )
        _refuse_any(~self._fitted & (surface_um != 0), "is not in the actuator map")
        pull = surface_um / options.gain_um
        pull[self._fitted] += self._flat[self._channels] ** options.exponent
        # The SDK would clip in silence, and the shape would not be the one asked for.
        in_range = (pull >= 0) & (pull <= options.max_command**options.exponent)
        _refuse_any(~in_range, f"would need a command outside 0 to {options.max_command:g}")
        command = self._flat.copy()
        command[self._channels] = np.minimum(
            pull[self._fitted] ** (1 / options.exponent), options.max_command
        )
        self._controller.send(command)
        time.sleep(options.settle_s)

    def read(self) -> NDArray[np.float64] | None:
        if (command := self._controller.last_command()) is None:
            return None
        pull = command**self.options.exponent - self._flat**self.options.exponent
        surface_um = np.zeros(self._fitted.shape)
        surface_um[self._fitted] = self.options.gain_um * pull[self._channels]
        return surface_um


def _refuse_any(faulty: NDArray[np.bool_], problem: str) -> None:
    if faulty.any():
        y, x = np.argwhere(faulty)[0]
        raise Refused(f"actuator [{x}, {y}] {problem}")


class BmcBackend(Backend):
    drivers = (BmcMirror,)
