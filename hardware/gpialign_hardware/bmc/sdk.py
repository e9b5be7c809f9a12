"""The controller, opened once for the life of the process.

The SDK's ``close_dm`` takes every voltage to zero, and a mirror that only pulls is then far from
flat. So it is called only to recover from an error, never on a reset or at exit.
"""

import threading
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.site_library import import_site_library
from gpialignd.errors import DeviceFault

_HOW_TO_GET = (
    "install the DM SDK that Boston Micromachines supplies with the mirror, "
    "and set sdk_path to the folder that holds its bmc module"
)


class Controller:
    def __init__(self, sdk: ModuleType, serial: str) -> None:
        self.channel_count = 0
        self._serial = serial
        self._no_error = sdk.NO_ERR
        self._dm = sdk.BmcDm()
        self._dm.thisown = False  # Tells SWIG not to run a destructor, which might close it.
        self._lock = threading.Lock()  # A hung call of an old connection may still be inside.
        self._is_open = self._has_failed = self._has_sent = False

    def ensure_open(self) -> None:
        with self._lock:
            if self._is_open and self._has_failed:
                self._is_open = self._has_sent = False
                close_code = self._dm.close_dm()  # It fails if the cable was pulled: go on.
            elif self._is_open:
                return
            else:
                close_code = self._no_error
            after = "" if close_code == self._no_error else f" (after {self._explain(close_code)})"
            self._check(self._dm.open_dm(self._serial), f"open {self._serial}{after}")
            self._is_open, self.channel_count = True, int(self._dm.num_actuators())
            if self.channel_count <= 0:
                self._has_failed = True
                raise DeviceFault(f"{self._serial} has no channels: is the controller on?")

    def send(self, command: NDArray[np.float64]) -> None:
        with self._lock:
            if not self._is_open:  # The SDK would crash.
                raise DeviceFault(f"{self._serial} is not open")
            self._has_sent = False
            self._check(self._dm.send_data(command.tolist()), "send the command")
            self._has_sent = True

    def last_command(self) -> NDArray[np.float64] | None:
        """The SDK knows only what this process has sent; until then it reports zeros."""
        with self._lock:
            return np.array(self._dm.get_actuator_data(), float) if self._has_sent else None

    def _check(self, code: int, what: str) -> None:
        self._has_failed = code != self._no_error
        if self._has_failed:
            raise DeviceFault(f"the SDK could not {what}: {self._explain(code)}")

    def _explain(self, code: int) -> str:
        return f"error {code}, {self._dm.error_string(code)}"


_controllers: dict[tuple[ModuleType, str], Controller] = {}


def open_controller(serial: str, sdk_path: Path | None) -> Controller:
    sdk = import_site_library("bmc", sdk_path, _HOW_TO_GET)
    if not hasattr(sdk, "BmcDm"):
        raise DeviceFault(f"{sdk} is not the mirror's SDK; {_HOW_TO_GET}")
    if (sdk, serial) not in _controllers:
        _controllers[sdk, serial] = Controller(sdk, serial)
    _controllers[sdk, serial].ensure_open()
    return _controllers[sdk, serial]
