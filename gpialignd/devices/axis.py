"""Axes that stay within their travel, take up their backlash and prove that they arrived."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from gpialignd.devices.abort import Abort
from gpialignd.devices.axis_history import AxisHistory
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Axis
from gpialignd.devices.link import Call, Permit, Pulse, finish
from gpialignd.devices.settings import AxisSettings
from gpialignd.errors import Aborted, DeviceFault, GpialignError, Refused


class GuardedAxis(Guard[Axis, AxisSettings]):
    def __init__(
        self, name: str, settings: AxisSettings, make_driver: Callable[[], Axis], pulse: Pulse
    ) -> None:
        super().__init__(name, settings, make_driver, pulse)
        self.position: float | None = None
        """The last readback."""
        self.history = AxisHistory()
        self.store_history: Callable[[], None] = lambda: None
        self._device_limits: tuple[float, float] | None = None
        self._seated_at: tuple[float, int, float] | None = None
        """Where, after how many jumps and with what approach our last move ended."""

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
            "encoder": self.settings.encoder,
        }

    def check(self, target: float) -> None:
        low, high = self.limits
        if not (math.isfinite(target) and low <= target <= high):
            raise Refused(
                f"{self.name} cannot go to {target:.6g}: its travel is {low:g} to {high:g}",
                code="limit",
            )

    def check_no_jump_since(self, jumps: int) -> None:
        if self.history.jumps != jumps:
            raise GpialignError(f"{self.name} {self.history.last_mishap}", code="setup_changed")

    def is_at(self, target: float) -> bool:
        tolerance = self.settings.readback_tolerance
        return self.position is not None and abs(self.position - target) <= tolerance

    def was_left_at(self, place: float) -> bool:
        """By where it was last sent or first seen, which has none of a readback's noise."""
        return self.history.rests_at(place, self.history.position, self.settings.readback_tolerance)

    def note_mishap(self, what: str) -> None:
        self.history = self.history.after_mishap(what)

    def start_reading(self) -> Call[float]:
        return self._start("reading its position", self._read)

    def _connect(self, permit: Permit[Axis]) -> None:
        super()._connect(permit)
        self._device_limits = permit.read(lambda driver: driver.limits())
        self._read(permit)

    def _read(self, permit: Permit[Axis]) -> float:
        reading = self._finite(permit.read(lambda driver: driver.position()))
        self.history = self.history.after_reading(
            reading, self.settings.slack, may_yet_move=self.late_command is not None
        )
        self.position = reading
        return reading

    def is_seated(self, approach: float) -> bool:
        """Whether it is still where a move with so long an approach left it."""
        if self._seated_at is None:
            return False
        seat, jumps, approached = self._seated_at
        return jumps == self.history.jumps and self.is_at(seat) and approached >= approach

    def _stops(self, target: float, approach: float) -> list[float]:
        """The stops on the way, so that the last leg is always upward."""
        if self._seated_at and self.is_seated(approach) and target >= (seat := self._seated_at[0]):
            return [target] if target > seat else []
        run_up = max(target - approach, self.limits[0])
        below_already = self.position is not None and self.position <= run_up
        return [target] if below_already or run_up == target else [run_up, target]

    def _start_moving(self, target: float, approach: float | None, abort: Abort) -> Call[None]:
        """Only the last leg has an ``approach``."""

        def move(permit: Permit[Axis]) -> None:
            with permit.command() as driver:
                self._seated_at = None
                moves = self.history.moves + 1
                self.history = self.history.changed(position=None, moves=moves, ended_upward=False)
                driver.move(target)
            reached = self._read(permit)
            if not self.is_at(target):
                raise DeviceFault(
                    f"{self.name} is stuck: sent to {target:.6g}, it reads {reached:.6g}",
                    code="stuck_axis",
                )
            self.history = self.history.changed(
                position=target, route=(), ended_upward=bool(approach)
            )
            self._seated_at = None if approach is None else (target, self.history.jumps, approach)

        return self._start(f"moving to {target:.6g}", move, abort)


def move_axes(
    targets: Mapping[GuardedAxis, float],
    abort: Abort,
    last_check: Callable[[], None] | None = None,
    run_ups: Mapping[GuardedAxis, float] | None = None,
    is_direct: bool = False,
) -> None:
    """Move axes together. None moves if a target is out of reach, or if one has just jumped.

    ``last_check`` may still stop the move by raising, just before the axes set off.
    ``run_ups`` serve as the approach of axes that have none configured. A move that
    ``is_direct`` has no approach at all, and so shows the backlash.
    """
    for axis, target in targets.items():
        axis.check(target)
    jumps = {axis: axis.history.jumps for axis in targets}

    def read_again() -> None:
        finish([axis.start_reading() for axis in targets], abort)
        for axis, count in jumps.items():
            axis.check_no_jump_since(count)

    read_again()
    if last_check:
        last_check()
    approaches = {axis: axis.settings.approach or (run_ups or {}).get(axis, 0) for axis in targets}
    approaches = dict.fromkeys(targets, 0.0) if is_direct else approaches
    stops = {axis: axis._stops(float(to), approaches[axis]) for axis, to in targets.items()}
    if first_stops := {axis: each[0] for axis, each in stops.items() if len(each) == 2}:
        _move_one_leg(first_stops, abort, {})
        read_again()
    _move_one_leg({axis: each[-1] for axis, each in stops.items() if each}, abort, approaches)


def _move_one_leg(
    targets: Mapping[GuardedAxis, float], abort: Abort, approaches: Mapping[GuardedAxis, float]
) -> None:
    before = {axis: axis.history for axis in targets}
    for axis, target in targets.items():
        axis.history = axis.history.changed(route=(axis.position, target))
    try:
        for axis in targets:
            axis.store_history()
        calls = [it._start_moving(to, approaches.get(it), abort) for it, to in targets.items()]
        finish(calls, abort)
    except (Aborted, DeviceFault) as cause:
        for axis, target in targets.items():
            if axis.history.moves == before[axis].moves:  # It never set off.
                axis.history = before[axis]
            elif isinstance(cause, DeviceFault) and axis.history.position != target:
                axis.note_mishap(f"failed a move to {target:.6g}")
        if isinstance(cause, Aborted):
            with suppress(DeviceFault):  # Whoever reads the axis next will report it.
                finish([axis.start_reading() for axis in targets], Abort())
        raise
    finally:
        for axis in targets:
            axis.store_history()
