"""Find drivers by entry point, so that ours and a site's come through one door."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points

from gpialignd.devices.interfaces import Backend, Driver, SimulatedBackend
from gpialignd.devices.settings import DeviceSettings
from gpialignd.errors import BadInput
from gpialignd.settings import suggest

ENTRY_POINT_GROUP = "gpialignd.drivers"


@cache
def find_backend(name: str) -> type[Backend]:
    installed = entry_points(group=ENTRY_POINT_GROUP)
    if name not in installed.names:
        raise BadInput(f"no driver named '{name}' is installed; {suggest(name, installed.names)}")
    try:
        backend = installed[name].load()
    except Exception as error:
        raise BadInput(f"the driver '{name}' cannot be loaded: {error}") from error
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise BadInput(f"the entry point of the driver '{name}' does not name a Backend class")
    return backend


def find_driver(name: str, kind: str) -> type[Driver]:
    by_kind = {driver.kind: driver for driver in find_backend(name).drivers}
    if kind not in by_kind:
        raise BadInput(f"the driver '{name}' has no {kind}; it has: {', '.join(by_kind)}")
    return by_kind[kind]


def simulated_devices(devices: Mapping[str, DeviceSettings]) -> list[str]:
    drivers = {device.driver for device in devices.values()}
    simulators = {name for name in drivers if issubclass(find_backend(name), SimulatedBackend)}
    return [name for name, device in devices.items() if device.driver in simulators]
