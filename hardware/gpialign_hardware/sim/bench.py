"""The one bench behind every simulated device. Its calls take no simulated time."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import stream
from gpialign_hardware.sim.control import Request, parse_request
from gpialign_hardware.sim.faults import Faults
from gpialign_hardware.sim.layout import Layout
from gpialign_hardware.sim.memory import Memory
from gpialign_hardware.sim.options import SimOptions
from gpialign_hardware.sim.parts import AXES, DM_STROKE_UM, SELECTORS
from gpialign_hardware.sim.scene import Scene
from gpialign_hardware.sim.sensors.suite import Sensors
from gpialign_hardware.sim.state import State
from gpialign_hardware.sim.weather import change_weather
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import BadInput, Refused

_DM_SHAPE = (gpi.ACTUATORS, gpi.ACTUATORS)
_HIDDEN_LAGS = ("thermal_lag_c", "flexure_lag_deg")


class Bench:
    """Thread-safe. The lock is never held while a device waits or a frame is computed."""

    def __init__(self, options: SimOptions) -> None:
        self.options = options
        self.faults = Faults()
        self._lock = threading.RLock()
        self._layout = Layout(options.seed)
        rng = stream(options.seed, "backlash")
        self._backlash = {axis: rng.uniform(0.4, 1) * AXES[axis].most_backlash for axis in AXES}
        self._state = State(seed=options.seed)
        self._layout.misalign(self._state, options.seed, options.misalignment_percent)
        self._memory = Memory(options.memory_file) if options.memory_file else None
        if self._memory:
            self._state = self._memory.recall(self._state)
        self._worst: dict[str, float] = {}
        self._note_worst()
        self.sensors = Sensors(options, noise_epoch=self._state.moves)

    def position(self, axis: str) -> float:
        return self._state.axes[axis].motor

    def check_travel(self, axis: str, target: float) -> None:
        if not abs(target) <= AXES[axis].travel:
            raise self._violation(f"{axis} cannot reach {target}: travel is ±{AXES[axis].travel}")

    def move(self, axis: str, target: float) -> None:
        self.check_travel(axis, target)
        transmission = -1 if self.faults.has(axis, "reversed") else 1
        if self.faults.has(axis, "slipping"):
            transmission = 0
        with self._changing() as state:
            state.moves += 1
            if not self.faults.has(axis, "stuck"):
                self._drive(axis, target, transmission)

    def selected(self, selector: str) -> str | None:
        return self._state.selectors[selector]

    def select(self, **positions: str) -> None:
        """For example ``select(source="internal", shutter="open")``."""
        for selector, position in positions.items():
            self.depart(selector, position)
            self.arrive(selector, position)

    def depart(self, selector: str, position: str) -> None:
        """Set off for a position. Until ``arrive``, the selector blocks the light."""
        if selector not in SELECTORS or position not in SELECTORS[selector].positions:
            raise BadInput(f"{selector} has no position {position!r}")
        with self._changing() as state:
            state.moves += 1
            if state.selectors[selector] != position and not self.faults.has(selector, "stuck"):
                state.selectors[selector] = None

    def arrive(self, selector: str, position: str) -> None:
        with self._changing() as state:
            if not self.faults.has(selector, "stuck"):
                state.selectors[selector] = position

    def read_dm(self) -> NDArray[np.float64]:
        return np.frombuffer(self._state.dm).reshape(_DM_SHAPE).copy()

    def write_dm(self, surface_um: ArrayLike) -> None:
        command = np.asarray(surface_um, dtype=np.float64)
        if command.shape != _DM_SHAPE:
            raise BadInput(f"the MEMS takes shape {_DM_SHAPE}, not {command.shape}")
        if not np.abs(command).max() <= DM_STROKE_UM:
            raise self._violation(f"the MEMS takes only finite strokes within ±{DM_STROKE_UM} um")
        with self._changing() as state:
            state.moves += 1
            state.dm = command.tobytes()

    def gauge(self, name: str) -> float:
        state = self._state
        values = {"temperature": state.temperature_c, "zenith_angle": state.zenith_angle_deg}
        return self.faults.reading(name, values[name])

    def scene(self, sensor: str) -> Scene:
        with self._lock:
            scene = self._layout.scene(self._state)
        return replace(scene, lit=frozenset()) if self.faults.has(sensor, "dark") else scene

    def expose(self, sensor: str, exposure_s: float | None = None) -> Frame:
        """A fresh frame; well exposed unless an exposure is given."""
        return self.sensors.read(self.sensors.begin(sensor, self.scene(sensor), exposure_s))

    def true_pixels(self, sensor: str) -> dict[str, Any]:
        """Where things truly lie on a sensor, each as ``(x, y)``, and angles in degrees."""
        return self.sensors.landmarks(sensor, self.scene(sensor))

    def control(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Change the world, and return its truth. A bad request changes nothing."""
        asked = parse_request(request)
        environment = asked.model_dump(
            include={"temperature_c", "zenith_angle_deg", "elapsed_h"}, exclude_none=True
        )
        with self._lock:
            if asked.move:
                self._check_outside_move(asked.move.part, asked.move.by)
            if environment or asked.misalign or asked.move or asked.select or asked.lose_zero:
                with self._changing() as state:
                    change_weather(state, **environment)
                    if asked.misalign:
                        self._layout.misalign(state, asked.misalign.seed, asked.misalign.percent)
                    self._act_from_outside(asked)
            if asked.clear_faults:
                self.faults.clear()
            if asked.fault:
                self.faults.inject(asked.fault)
            if asked.false_readings:
                self.faults.falsify(asked.false_readings)
            truth = self._truth(asked.mode)
            if asked.worst:
                truth["worst_misalignment"] = dict(self._worst)
            if asked.worst == "forget":
                self._worst.clear()
                self._note_worst()
            return truth

    def _check_outside_move(self, axis: str, by: float) -> None:
        travel = AXES[axis].travel
        if abs(self.position(axis) + by) > travel:
            raise BadInput(f"simulator control: move.by: {axis} would leave its ±{travel} travel")

    def _act_from_outside(self, asked: Request) -> None:
        """These are not the daemon's doing, so they are not counted in ``moves``."""
        if asked.move:
            self._drive(asked.move.part, self.position(asked.move.part) + asked.move.by, 1)
        if asked.select:
            self._state.selectors[asked.select.part] = asked.select.position
        for axis in asked.lose_zero:
            self._state.axes[axis].motor = 0.0

    def _drive(self, axis: str, target: float, transmission: float) -> None:
        motor = round(target - math.remainder(target, AXES[axis].step), 9)
        self._state.axes[axis].drive(motor, self._backlash[axis], transmission)

    def _truth(self, mode: str | None) -> dict[str, Any]:
        errors = self._layout.misalignments(self._state, mode)
        return {
            "misalignment": {name: [error.real, error.imag] for name, error in errors.items()},
            "dm_peak_um": float(np.abs(self.read_dm()).max()),
            "axes": {axis: self.position(axis) for axis in AXES},
            "faults": self.faults.listed(),
            **self._state.model_dump(exclude={"seed", "axes", "dm", "offsets", *_HIDDEN_LAGS}),
        }

    def _note_worst(self) -> None:
        """An offset changes linearly along a leg of a move, so its worst is at one end."""
        for name, error in self._layout.misalignments(self._state, None).items():
            self._worst[name] = max(self._worst.get(name, 0.0), abs(error))

    def _violation(self, message: str) -> Refused:
        with self._changing() as state:
            state.limit_violations += 1
        return Refused(message)

    @contextmanager
    def _changing(self) -> Iterator[State]:
        with self._lock:
            yield self._state
            self._note_worst()
            if self._memory:
                self._memory.save(self._state)
