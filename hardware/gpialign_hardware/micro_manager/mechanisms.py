"""Micro-Manager's stages as axes, and its wheels and shutters as selectors."""

import time
from contextlib import suppress
from typing import Literal

from pydantic import Field

from gpialign_hardware.micro_manager.device import DeviceOptions, MicroManagerDevice
from gpialignd.devices.interfaces import Axis, Selector
from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest

_STOPPING_S = 2.0


class AxisOptions(DeviceOptions):
    coordinate: Literal["x", "y"] | None = None
    """Which of an XY stage's two."""


class SelectorOptions(DeviceOptions):
    positions: dict[str, str] = Field(default_factory=dict)
    """Our name for each of the device's labels. Unless given, the labels themselves."""


class MicroManagerAxis(MicroManagerDevice, Axis):
    """In microns, which is the core's unit for every stage."""

    Options = AxisOptions

    def connect(self) -> None:
        if (self._open("Stage", "XYStage") == "XYStage") != bool(self.options.coordinate):
            raise DeviceFault("give a coordinate, x or y, for an XY stage and for no other")

    def position(self) -> float:
        if coordinate := self.options.coordinate:
            return float(self._core.getXYPosition(self._label)["xy".index(coordinate)])
        return float(self._core.getPosition(self._label))

    def move(self, target: float) -> None:
        self._begin()
        with self._in_turn(self._label):  # A second command would cancel the other coordinate's.
            try:
                self._await_rest()
                self._send(target)
                self._await_rest()
            except Exception:
                with suppress(Exception):  # The first failure is the one to report.
                    self._stop()
                raise

    def _send(self, target: float) -> None:
        if not (coordinate := self.options.coordinate):
            self._core.setPosition(self._label, target)
            return
        # Relative, or the other coordinate would be sent to its own readback, and creep.
        by = target - self.position()
        self._core.setRelativeXYPosition(self._label, *((by, 0) if coordinate == "x" else (0, by)))

    def _stop(self) -> None:
        with suppress(RuntimeError):  # Some adapters cannot.
            self._core.stop(self._label)
        end_s = time.monotonic() + _STOPPING_S
        while self._core.deviceBusy(self._label) and time.monotonic() < end_s:
            time.sleep(0.01)


class MicroManagerSelector(MicroManagerDevice, Selector):
    Options = SelectorOptions

    def connect(self) -> None:
        self._is_shutter = self._open("State", "Shutter") == "Shutter"
        labels = ("closed", "open") if self._is_shutter else self._core.getStateLabels(self._label)
        self._labels = self.options.positions or {label: label for label in labels if label}
        for label in sorted(set(self._labels.values()) - set(labels)):
            raise DeviceFault(f"{self._label} has no position '{label}'; {suggest(label, labels)}")
        if len(set(self._labels.values())) < len(self._labels):
            raise DeviceFault(f"two positions name the same state of {self._label}")

    def positions(self) -> list[str]:
        return list(self._labels)

    def selected(self) -> str | None:
        core = self._core
        # A virtual one only remembers its last command.
        is_unknown = self._is_virtual and self._label not in self.backend.core.commanded
        if is_unknown or core.deviceBusy(self._label):
            return None
        if self._is_shutter:
            now = "open" if core.getShutterOpen(self._label) else "closed"
        else:
            now = core.getStateLabel(self._label)
        return next((name for name, label in self._labels.items() if label == now), None)

    def select(self, position: str) -> None:
        self._begin()
        if (label := self._labels.get(position)) is None:
            raise DeviceFault(f"no position '{position}'; {suggest(position, self._labels)}")
        if self._is_shutter:  # One that sticks must still be told to close.
            self._core.setShutterOpen(self._label, label == "open")
        else:
            self._await_rest()
            self._core.setStateLabel(self._label, label)
        self.backend.core.commanded.add(self._label)
        self._await_rest()
        if self.selected() != position:
            raise DeviceFault(f"{self._label} took the command, but is not at {label}")
