"""The queue between a sensor and its driver, which hands frames over late."""

import threading
from collections import deque
from dataclasses import replace

from gpialign_hardware.sim.bench import Bench
from gpialign_hardware.sim.sensors.suite import Exposure
from gpialignd.devices.interfaces import Frame


class FrameBuffer:
    """It belongs to the camera, so reconnecting does not empty it."""

    def __init__(self, bench: Bench, sensor: str, depth: int) -> None:
        self._bench = bench
        self._lock = threading.Lock()
        self._power_on = bench.sensors.begin(sensor, bench.scene(sensor), None)
        self._waiting = deque([self._power_on] * depth)
        self._last: Frame | None = None

    def exchange(self, exposure: Exposure, interrupted: threading.Event) -> Frame:
        """Put a new exposure in, and take the oldest frame out."""
        stale = self._bench.faults.has(exposure.sensor, "stale")
        frozen = self._bench.faults.has(exposure.sensor, "frozen")
        with self._lock:
            if stale or frozen:
                frame = self._last or self._bench.sensors.read(self._power_on)
            else:
                self._waiting.append(exposure)
                frame = self._bench.sensors.read(self._waiting.popleft(), interrupted)
            self._last = frame
        started_s = exposure.started_s if frozen else frame.started_s
        first_column = int(self._bench.faults.has(exposure.sensor, "cropped"))
        return replace(frame, data=frame.data[..., first_column:].copy(), started_s=started_s)
