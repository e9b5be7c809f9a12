"""Injected faults, and the gate that every driver call passes."""

import threading
from typing import Any

from gpialign_hardware.sim.control import FalseReadings, Fault


class Faults:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._healthy_calls: dict[tuple[str, str], int] = {}
        """How many are left; negative once the fault has struck."""
        self._false_readings: dict[str, tuple[float, int]] = {}
        """For each gauge, the value and how many more times it is given."""
        self._closed = False

    def inject(self, fault: Fault) -> None:
        with self._changed:
            self._healthy_calls[fault.part, fault.kind] = fault.after_calls or -1

    def falsify(self, readings: FalseReadings) -> None:
        with self._changed:
            self._false_readings[readings.part] = (readings.value, readings.count)

    def reading(self, gauge: str, true_value: float) -> float:
        """What a gauge says, which uses up one false reading if any is left."""
        with self._changed:
            value, count = self._false_readings.pop(gauge, (true_value, 0))
            if count > 1:
                self._false_readings[gauge] = (value, count - 1)
            return value if count else true_value

    def clear(self) -> None:
        with self._changed:
            self._healthy_calls.clear()
            self._false_readings.clear()
            self._changed.notify_all()

    def close(self) -> None:
        """Fail every call from now on, hung ones included."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def admit(self, part: str) -> None:
        """Count one call, then block or raise if the part is hung or disconnected."""
        with self._changed:
            for key, calls in self._healthy_calls.items():
                if key[0] == part:
                    self._healthy_calls[key] = calls - 1
            self._changed.wait_for(lambda: self._closed or not self.has(part, "hang"))
            if self._closed or self.has(part, "disconnect"):
                raise ConnectionError(f"the simulated {part} is disconnected")

    def has(self, part: str, kind: str) -> bool:
        with self._changed:
            return self._healthy_calls.get((part, kind), 0) < 0

    def listed(self) -> list[dict[str, Any]]:
        with self._changed:
            return [
                {"part": part, "kind": kind, "after_calls": max(calls, 0)}
                for (part, kind), calls in self._healthy_calls.items()
            ]
