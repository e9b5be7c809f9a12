"""Connect to every device and read it, moving nothing, and say what is wrong."""

from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import GuardedAxis
from gpialignd.devices.camera import GuardedCamera
from gpialignd.devices.gauge import GuardedGauge
from gpialignd.devices.guard import Guard
from gpialignd.devices.instrument import make_backends
from gpialignd.devices.interfaces import Backend, DeformableMirror
from gpialignd.devices.link import Pulse
from gpialignd.devices.lookup import find_driver
from gpialignd.devices.mirror import READBACK_TOLERANCE_UM, Surface, load_flat, read_shape_um
from gpialignd.devices.selector import GuardedSelector
from gpialignd.devices.settings import DeviceSettings, MirrorSettings
from gpialignd.errors import GpialignError
from gpialignd.settings import suggest

_UNUSED_CAMERA_EXPOSURE_S = 0.1
_ADVICE = {
    "driver_failed": "Correct the driver's section under backends.",
    "unreachable": "Check that it is on and its server runs, then its options and timeout_s.",
    "unreadable": "It connects, so check its state in its own software, then its timeout_s.",
    "stale_frames": "Restart the camera's acquisition; if it goes on, check its time stamps.",
    "blank_frame": "Check that the detector is on, and that the exposure does not saturate it.",
    "missing_position": "Use the device's own name for the position, or add it to the device.",
    "between_positions": "Send it to a position with its own controls, or home it.",
    "limits_too_wide": "Narrow its limits in the configuration, or check their unit.",
    "outside_limits": "Bring it back with its own controls, or correct its limits.",
    "wrong_shape": "Correct actuators (columns, then rows), or the driver's options.",
    "not_flat": "If nothing else is shaping it, run gpialignd --flatten with this configuration.",
}


@dataclass(frozen=True)
class Needs:
    """What the rest of the configuration asks of the devices."""

    positions: Mapping[str, Mapping[str, str]]
    """For each selector, the positions named and a key that names each."""
    exposures_s: Mapping[str, float]
    searched: Collection[str] = ()
    """The cameras for which a run finds the exposure."""


@dataclass
class Finding:
    reading: str | None = None
    may_have_moved: str | None = None
    problems: list[dict[str, str]] = field(default_factory=list)

    def add(self, code: str, message: str) -> None:
        self.problems.append({"code": code, "message": message, "advice": _ADVICE[code]})


class _ReadOnlyMirror(Guard[DeformableMirror, MirrorSettings]):
    """Unlike the daemon's guard, it has no way to write."""

    def read(self, abort: Abort) -> Surface | None:
        reading = self._start("reading its shape", lambda permit: permit.read(read_shape_um))
        return reading.result(abort)


def check_devices(
    devices: Mapping[str, DeviceSettings], backend_options: Mapping[str, Any], needs: Needs
) -> dict[str, Finding]:
    """All at once, so that a dead server costs one deadline and not one for each device."""
    findings = {name: Finding() for name in devices}
    abort = Abort()
    with ExitStack() as closing:
        backends = dict(_start_backends(devices, backend_options, findings, closing))
        pool = closing.enter_context(ThreadPoolExecutor(max(len(devices), 1)))
        closing.callback(abort.request, "the check was interrupted")
        checks = [
            pool.submit(_check, name, device, backends[device.driver], needs, findings[name], abort)
            for name, device in devices.items()
            if device.driver in backends
        ]
        for check in checks:
            check.result()
    return findings


def _start_backends(
    devices: Mapping[str, DeviceSettings],
    options: Mapping[str, Any],
    findings: Mapping[str, Finding],
    closing: ExitStack,
) -> Iterator[tuple[str, Backend]]:
    for driver in dict.fromkeys(device.driver for device in devices.values()):
        users = {name: device for name, device in devices.items() if device.driver == driver}
        try:
            backend = make_backends(users, options)[driver]
        except GpialignError as error:
            for name in users:
                findings[name].add("driver_failed", str(error))
        else:
            closing.callback(backend.close)
            yield driver, backend


def _check(
    name: str,
    settings: DeviceSettings,
    backend: Backend,
    needs: Needs,
    finding: Finding,
    abort: Abort,
) -> None:
    driver = find_driver(settings.driver, settings.kind)
    make_driver = partial(driver, driver.Options.model_validate(settings.options), backend)
    guard_type, read = _CHECKS[settings.kind]
    guard = guard_type(name, settings, make_driver, Pulse())
    failure = "unreachable"
    try:
        guard.start_connecting().result(abort)
        failure = "unreadable"
        finding.reading = read(guard, needs, finding, abort)
    except GpialignError as error:
        finding.add(error.code if error.code in _ADVICE else failure, str(error))
    finally:
        finding.may_have_moved = guard.may_have_moved
        guard.close(patience_s=0.5)


def _camera(camera: GuardedCamera, needs: Needs, finding: Finding, abort: Abort) -> str:
    usual_s = min(_UNUSED_CAMERA_EXPOSURE_S, camera.settings.max_exposure_s)
    if camera.name in needs.searched:  # The light is unknown, so stay on the dim side.
        usual_s = camera.settings.exposure_range_s[0]
    exposure_s = needs.exposures_s.get(camera.name, usual_s)
    data = camera.average(exposure_s, 2, abort).data  # It takes two to show a frozen camera.
    values = data[np.isfinite(data)]
    if not values.size or values.min() == values.max():
        finding.add("blank_frame", f"every pixel of {camera.name} is the same, or undefined")
    return f"{'x'.join(map(str, data.shape[::-1]))} frames at {exposure_s:g} s"


def _mirror(dm: _ReadOnlyMirror, _: Needs, finding: Finding, abort: Abort) -> str:
    if (surface_um := dm.read(abort)) is None:
        return "connected; it cannot report its shape"
    size = "x".join(map(str, surface_um.shape[::-1]))
    if surface_um.shape != dm.settings.shape:
        columns, rows = dm.settings.actuators
        finding.add("wrong_shape", f"{dm.name} reads back {size} actuators, not {columns}x{rows}")
        return f"{size} actuators"
    error_um = np.abs(surface_um - load_flat(dm.settings))
    if error_um.max() <= READBACK_TOLERANCE_UM:
        return f"{size} actuators, flat"
    y, x = np.unravel_index(error_um.argmax(), error_um.shape)
    finding.add("not_flat", f"{dm.name} is {error_um.max():.3g} um from flat at [{x}, {y}]")
    return f"{size} actuators, not flat"


def _axis(axis: GuardedAxis, _: Needs, finding: Finding, abort: Abort) -> str:
    position = axis.start_reading().result(abort)
    (low, high), slack = axis.settings.limits, axis.settings.readback_tolerance
    if axis.limits != (low, high):
        usable_low, usable_high = axis.limits
        usable = f"only {usable_low:g} to {usable_high:g}" if usable_low < usable_high else "none"
        message = f"{axis.name} has limits of {low:g} to {high:g}; the device allows {usable}"
        finding.add("limits_too_wide", message)
    if not axis.limits[0] - slack <= position <= axis.limits[1] + slack:
        finding.add("outside_limits", f"{axis.name} is at {position:.6g}, outside its limits")
    return f"{position:.6g} {axis.settings.unit}".rstrip()


def _selector(selector: GuardedSelector, needs: Needs, finding: Finding, _: Abort) -> str | None:
    name = selector.name
    for position, key in needs.positions.get(name, {}).items():
        if position not in selector.positions:
            hint = suggest(position, selector.positions)
            finding.add(
                "missing_position", f"{name} has no '{position}', which {key} names; {hint}"
            )
    if selector.position is None:
        finding.add("between_positions", f"{name} is at none of its positions")
    return selector.position


def _gauge(gauge: GuardedGauge, _: Needs, finding: Finding, abort: Abort) -> str | None:
    if (value := gauge.read(abort)) is None:
        finding.add("unreadable", str(gauge.trouble))
        return None
    return f"{value:.6g}"


_CHECKS: dict[str, tuple[type[Guard[Any, Any]], Callable[..., str | None]]] = {
    "camera": (GuardedCamera, _camera),
    "wfs": (GuardedCamera, _camera),
    "dm": (_ReadOnlyMirror, _mirror),
    "axis": (GuardedAxis, _axis),
    "selector": (GuardedSelector, _selector),
    "gauge": (GuardedGauge, _gauge),
}
