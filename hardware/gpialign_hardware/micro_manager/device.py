"""What the Micro-Manager drivers share: finding a device, and waits that can be interrupted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pydantic import Field

from gpialign_hardware.waiting import PollingDriver
from gpialignd.devices.interfaces import Settings
from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest

_POLL_S = 0.002


class DeviceOptions(Settings):
    device: str = Field(min_length=1)
    """Its label in the .cfg file."""


class MicroManagerDevice(PollingDriver):
    def _open(self, *device_types: str) -> str:
        """Returns which of the types the device is."""
        shared = self.backend.core
        self._core, self._label = shared.loaded(), self.options.device
        self.may_have_moved = shared.may_have_moved
        labels = [label for label in self._core.getLoadedDevices() if label != "Core"]
        if self._label not in labels:
            hint = suggest(self._label, labels)
            raise DeviceFault(f"the configuration has no device '{self._label}'; {hint}")
        self._is_virtual = self._core.getDeviceLibrary(self._label) == "Utilities"
        if self._is_virtual and not self.backend.options.may_home:
            raise DeviceFault(
                f"'{self._label}' only passes commands on to other devices, and wiring it to them "
                "may move them: name those instead, or set backends.micro-manager.may_home: true"
            )
        for device_type in device_types:
            if shared.is_a(self._label, device_type):
                return device_type
        raise DeviceFault(f"'{self._label}' is no {' or '.join(device_types)} device")

    def _await(self, condition: Callable[[], bool], what: str) -> None:
        self.waiting_for = what
        while not condition():
            self._pause(_POLL_S)

    def _await_rest(self) -> None:
        self._await(lambda: not self._core.deviceBusy(self._label), f"{self._label} to stop")

    @contextmanager
    def _in_turn(self, shared: str) -> Iterator[None]:
        turn = self.backend.core.turns[shared]
        self._await(lambda: turn.acquire(blocking=False), f"another device to finish with {shared}")
        try:
            self._pause(0)
            yield
        finally:
            turn.release()
