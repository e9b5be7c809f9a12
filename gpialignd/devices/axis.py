"""Axes that stay within their travel, take up their backlash and prove that they arrived."""

import math
from collections.abc import Mapping
from typing import Any

from gpialignd.devices.abort import Abort
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Axis
from gpialignd.devices.link import Call, finish
from gpialignd.devices.settings import AxisSettings
from gpialignd.errors import DeviceFault, Refused


class GuardedAxis(Guard[Axis, AxisSettings]):
    position: float | None = None
    """The last readback."""
    _device_limits: tuple[float, float] | None = None
    _seated_at: float | None = None
    """Where our last upward move ended. Anywhere else, the backlash is unknown."""

    @property
    def limits(self) -> tuple[float, float]:
        """The travel that both the configuration and the device allow."""
        low, high = self.settings.limits
        device_low, device_high = self._device_limits or (low, high)
        return max(low, device_low), min(high, device_high)

    @property
    def max_manual_move(self) -> float:
        low, high = self.settings.limits
        return self.settings.max_manual_move or (high - low) / 10

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "position": self.position,
            "limits": self.limits,
            "unit": self.settings.unit,
            "max_manual_move": self.max_manual_move,
        }

    def check(self, target: float) -> None:
        low, high = self.limits
        if not (math.isfinite(target) and low <= target <= high):
            raise Refused(
                f"{self.name} cannot go to {target:.6g}: its travel is {low:g} to {high:g}",
                code="limit",
            )

    def is_at(self, target: float) -> bool:
        tolerance = self.settings.readback_tolerance
        return self.position is not None and abs(self.position - target) <= tolerance

    def start_reading(self) -> Call[float]:
        return self._start("reading its position", self._read)

    def _connect(self, driver: Axis) -> None:
        driver.connect()
        self._device_limits = driver.limits()
        self._read(driver)

    def _read(self, driver: Axis) -> float:
        self.position = self._finite(driver.position())
        return self.position

    def _route(self, target: float) -> list[float]:
        """The stops on the way, so that the last leg is always upward."""
        seated_at = self._seated_at
        if seated_at is not None and self.is_at(seated_at) and target >= seated_at:
            return [target] if target > seated_at else []
        run_up = max(target - self.settings.approach, self.limits[0])
        below_already = self.position is not None and self.position <= run_up
        return [target] if below_already or run_up == target else [run_up, target]

    def _start_moving(self, target: float, last_leg: bool) -> Call[None]:
        def move(driver: Axis) -> None:
            self._seated_at = None
            driver.move(target)
            reached = self._read(driver)
            if not self.is_at(target):
                raise DeviceFault(
                    f"{self.name} is stuck: sent to {target:.6g}, it reads {reached:.6g}",
                    code="stuck_axis",
                )
            self._seated_at = target if last_leg else None

        return self._start(f"moving to {target:.6g}", move)


def move_axes(targets: Mapping[GuardedAxis, float], abort: Abort) -> None:
    """Move axes together. If any target is out of reach, none moves."""
    for axis, target in targets.items():
        axis.check(target)
    finish([axis.start_reading() for axis in targets], abort)
    routes = {axis: axis._route(float(target)) for axis, target in targets.items()}
    for legs_left in (2, 1):
        abort.check()
        legs = [
            axis._start_moving(route[-legs_left], last_leg=legs_left == 1)
            for axis, route in routes.items()
            if len(route) >= legs_left
        ]
        finish(legs, abort)
