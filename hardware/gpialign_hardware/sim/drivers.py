"""The bench as devices: calls take time, can be interrupted, and suffer injected faults."""

import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import field_validator

from gpialign_hardware.sim.bench import Bench
from gpialign_hardware.sim.benches import BENCHES
from gpialign_hardware.sim.frame_buffer import FrameBuffer
from gpialign_hardware.sim.options import SimOptions
from gpialign_hardware.sim.specs import AXIS_SETTLING_S, DM_SETTLING_S
from gpialignd.devices import interfaces
from gpialignd.errors import Aborted


def _part_options(kind: str) -> type[interfaces.Settings]:
    """A part of any bench passes. Its driver checks it against the one that was chosen."""
    names = dict.fromkeys(name for each in BENCHES.values() for name in each.parts.of_kind(kind))

    class PartOptions(interfaces.Settings):
        part: str

        @field_validator("part")
        @classmethod
        def _exists(cls, part: str) -> str:
            if part not in names:
                raise ValueError(f"a simulated {kind} is one of {', '.join(names)}")
            return part

    return PartOptions


class _SimDriver(interfaces.Driver):
    def __init__(self, options: Any, backend: "SimBackend") -> None:
        super().__init__(options, backend)
        self._part: str = options.part
        self._bench = backend.bench
        self._bench.check_part(self._part, self.kind)
        self._interrupted = threading.Event()

    def connect(self) -> None:
        self._admit()

    def interrupt(self) -> None:
        self._interrupted.set()

    def _admit(self) -> None:
        self._interrupted.clear()
        self._bench.faults.admit(self._part)

    def _wait(self, since_s: float, duration_s: float) -> None:
        """Wait out what computing has left of a simulated duration."""
        left_s = since_s + duration_s * self._bench.options.time_scale - time.monotonic()
        if self._interrupted.wait(max(left_s, 0)):
            raise Aborted(f"{self._part} was interrupted")


class SimCamera(_SimDriver, interfaces.Camera):
    Options = _part_options("camera")

    def expose(self, exposure_s: float) -> interfaces.Frame:
        self._admit()
        exposure = self._bench.sensors.begin(self._part, self._bench.scene(self._part), exposure_s)
        buffer: FrameBuffer = self.backend.buffers[self._part]
        frame = buffer.exchange(exposure, self._interrupted)
        self._wait(exposure.started_s, exposure_s + self._bench.parts.sensors[self._part].readout_s)
        return frame


class SimWavefrontSensor(SimCamera, interfaces.WavefrontSensor):
    Options = _part_options("wfs")


class SimDeformableMirror(_SimDriver, interfaces.DeformableMirror):
    Options = _part_options("dm")

    def write(self, surface_um: NDArray[np.float64]) -> None:
        self._admit()
        self._bench.write_dm(surface_um)
        time.sleep(DM_SETTLING_S * self._bench.options.time_scale)

    def read(self) -> NDArray[np.float64]:
        self._admit()
        return self._bench.read_dm()


class SimAxis(_SimDriver, interfaces.Axis):
    Options = _part_options("axis")

    def position(self) -> float:
        self._admit()
        return self._bench.position(self._part)

    def limits(self) -> tuple[float, float]:
        self._admit()
        travel = self._bench.parts.axes[self._part].travel
        return -travel, travel

    def move(self, target: float) -> None:
        self._admit()
        self._bench.check_travel(self._part, target)
        started_s, origin = time.monotonic(), self._bench.position(self._part)
        travel_s = abs(target - origin) / self._bench.parts.axes[self._part].speed_per_s
        try:
            self._wait(started_s, travel_s)
        except Aborted:
            spent_s = time.monotonic() - started_s
            needed_s = travel_s * self._bench.options.time_scale
            if spent_s < needed_s:
                target = origin + (target - origin) * spent_s / needed_s
            raise
        finally:
            self._bench.move(self._part, target)
        self._wait(started_s, travel_s + AXIS_SETTLING_S)


class SimSelector(_SimDriver, interfaces.Selector):
    Options = _part_options("selector")

    def positions(self) -> Sequence[str]:
        self._admit()
        return self._bench.parts.selectors[self._part].positions

    def selected(self) -> str | None:
        self._admit()
        return self._bench.selected(self._part)

    def select(self, position: str) -> None:
        self._admit()
        started_s = time.monotonic()
        self._bench.depart(self._part, position)
        if self._bench.selected(self._part) != position:
            self._wait(started_s, self._bench.parts.selectors[self._part].move_s)
            self._bench.arrive(self._part, position)


class SimGauge(_SimDriver, interfaces.Gauge):
    Options = _part_options("gauge")

    def read(self) -> float:
        self._admit()
        return self._bench.gauge(self._part)


class SimBackend(interfaces.SimulatedBackend):
    """A simulated bench."""

    drivers = (SimCamera, SimWavefrontSensor, SimDeformableMirror, SimAxis, SimSelector, SimGauge)
    Options = SimOptions

    def __init__(self, options: SimOptions) -> None:
        super().__init__(options)
        self.bench = Bench(options)
        self.buffers = {
            name: FrameBuffer(self.bench, name, options.frame_buffer_depth if spec.buffered else 0)
            for name, spec in self.bench.parts.sensors.items()
        }

    def control(self, request: Mapping[str, Any]) -> dict[str, Any]:
        return self.bench.control(request)

    def close(self) -> None:
        self.bench.faults.close()
