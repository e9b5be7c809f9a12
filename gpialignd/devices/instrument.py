"""Every configured device, each behind its guard."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import structlog

from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import GuardedAxis
from gpialignd.devices.camera import GuardedCamera
from gpialignd.devices.gauge import GuardedGauge
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Backend
from gpialignd.devices.link import Call, Pulse, finish
from gpialignd.devices.lookup import find_backend, find_driver
from gpialignd.devices.mirror import GuardedMirror
from gpialignd.devices.selector import GuardedSelector
from gpialignd.devices.settings import DeviceSettings
from gpialignd.errors import DeviceFault

log = structlog.get_logger()

G = TypeVar("G", bound=Guard[Any, Any])

_LATE_COMMAND_GRACE_S = 1.0
_GUARDS: dict[str, type[Guard[Any, Any]]] = {
    "camera": GuardedCamera,
    "wfs": GuardedCamera,
    "dm": GuardedMirror,
    "axis": GuardedAxis,
    "selector": GuardedSelector,
    "gauge": GuardedGauge,
}


def make_backends(
    devices: Mapping[str, DeviceSettings], options: Mapping[str, Any]
) -> dict[str, Backend]:
    """One backend for each driver name that the devices use."""
    backends = {}
    for name in dict.fromkeys(device.driver for device in devices.values()):
        backend = find_backend(name)
        try:
            backends[name] = backend(backend.Options.model_validate(options.get(name)))
        except Exception as error:
            raise DeviceFault(f"the driver '{name}' cannot start: {error}") from error
    return backends


class Instrument:
    """Holds the guards only: from here no sequence can reach a backend, or a simulator's truth."""

    def __init__(
        self, devices: Mapping[str, DeviceSettings], backends: Mapping[str, Backend]
    ) -> None:
        self.pulse = Pulse()
        self.spare_cameras: set[str] = set()
        """Those that the daemon can do without. If one cannot connect, that is no fault."""
        self.spares_down: list[str] = []
        self.devices: dict[str, Guard[Any, Any]] = {}
        for name, settings in devices.items():
            driver = find_driver(settings.driver, settings.kind)
            options = driver.Options.model_validate(settings.options)
            make_driver = partial(driver, options, backends[settings.driver])
            self.devices[name] = _GUARDS[settings.kind](name, settings, make_driver, self.pulse)
        self.cameras = self._of_type(GuardedCamera)
        self.axes = self._of_type(GuardedAxis)
        self.selectors = self._of_type(GuardedSelector)
        self.gauges = self._of_type(GuardedGauge)
        (self.dm,) = self._of_type(GuardedMirror).values()

    def connect(self, abort: Abort) -> dict[str, DeviceFault]:
        """Connect to everything afresh, moving nothing. Returns the faults by device."""
        faults: dict[str, DeviceFault] = {}
        calls: dict[str, Call[None]] = {}
        for name, device in self.devices.items():
            try:
                calls[name] = device.start_connecting()
            except DeviceFault as fault:
                faults[name] = fault
        for name, call in calls.items():
            try:
                call.result(abort)
            except DeviceFault as fault:
                faults[name] = fault
        return faults

    def bring_up(self, abort: Abort) -> None:
        """Connect and flatten. The DM is flattened even if another device is down."""
        late = self._late_commands()
        faults = self.connect(abort)
        for why in {device.may_have_moved for device in self.devices.values()} - {None}:
            log.warning("connecting may have moved something", why=why)
        if self.dm.name not in faults:
            try:
                self.dm.flatten()
            except DeviceFault as fault:
                faults[self.dm.name] = fault
        self.spares_down = [str(faults.pop(name)) for name in self.spare_cameras & set(faults)]
        vital = [str(fault) for name, fault in faults.items() if name not in self.gauges]
        if late or vital:
            raise DeviceFault("; ".join([*late, *vital]))

    def check_still(self) -> None:
        """Raise if a command that missed its deadline may yet move something."""
        if late := self._late_commands():
            raise DeviceFault("; ".join(late))

    def read_axes(self, abort: Abort) -> None:
        finish([axis.start_reading() for axis in self.axes.values()], abort)

    def read_mechanisms(self, abort: Abort) -> None:
        """Refresh the ``position`` of every axis and selector."""
        calls: list[Call[Any]] = [axis.start_reading() for axis in self.axes.values()]
        calls += [selector.start_reading() for selector in self.selectors.values()]
        finish(calls, abort)

    def revive_gauges(self, abort: Abort) -> None:
        for gauge in self.gauges.values():
            if gauge.trouble:
                gauge.retry_connecting(abort)

    def close(self) -> None:
        for device in self.devices.values():
            device.close(patience_s=0.02)

    def _late_commands(self) -> list[str]:
        """Each gets a moment to end, since its cause has often just been put right."""
        late = []
        for name, device in self.devices.items():
            end_s = time.monotonic() + min(device.settings.timeout_s, _LATE_COMMAND_GRACE_S)
            while (command := device.late_command) and time.monotonic() < end_s:
                time.sleep(0.005)
            if command:
                late.append(
                    f"{name} has still not finished {command}, so it may yet move; "
                    "if its driver never lets go, restart the daemon"
                )
        return late

    def _of_type(self, guard: type[G]) -> dict[str, G]:
        return {name: device for name, device in self.devices.items() if isinstance(device, guard)}
