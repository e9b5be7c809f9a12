"""The one bench behind every simulated device. Its calls take no simulated time."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpialign_hardware.sim.benches import BENCHES
from gpialign_hardware.sim.control import Request, parse_request
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.faults import Faults
from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.mechanics import Screws
from gpialign_hardware.sim.memory import Memory
from gpialign_hardware.sim.options import SimOptions
from gpialign_hardware.sim.scene import Scene
from gpialign_hardware.sim.sensors.suite import Sensors
from gpialign_hardware.sim.specs import DM_STROKE_UM, AxisSpec
from gpialign_hardware.sim.state import State
from gpialign_hardware.sim.weather import change_weather
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import BadInput, Refused

_SHOWN_STATE = {
    "selectors",
    "temperature_c",
    "zenith_angle_deg",
    "elapsed_h",
    "moves",
    "limit_violations",
}


class Bench:
    """Thread-safe. The lock is never held while a device waits or a frame is computed."""

    def __init__(self, options: SimOptions) -> None:
        self.options = options
        self.faults = Faults()
        self._lock = threading.RLock()
        description = BENCHES[options.bench]
        self.parts = description.parts
        names = description.default_flaws if options.flaws is None else options.flaws
        self.flaws = Flaws(options.seed, names)
        build = Build(
            options.seed,
            self.flaws,
            options.harsh,
            options.ifs_slices,
            options.stop,
            options.focal_mask,
            options.obscured,
            options.waves_before_mask,
            options.waves_after_mask,
        )
        self._layout = description.make_layout(build)
        self._screws = Screws(options.seed, self.parts, self.flaws)
        self._state = State.at_power_on(options.seed, options.bench, self.parts)
        self._layout.misalign(self._state, options.seed, options.misalignment_percent)
        self._memory = Memory(options.memory_file) if options.memory_file else None
        if self._memory:
            self._state = self._memory.recall(self._state)
        self._worst: dict[str, float] = {}
        self._note_worst()
        self.sensors = Sensors(description, build, noise_epoch=self._state.moves)

    def check_part(self, part: str, kind: str) -> None:
        if self.parts.kinds.get(part) != kind:
            known = ", ".join(self.parts.of_kind(kind)) or "none"
            raise BadInput(f"the {self.options.bench} bench has no {kind} '{part}'; it has {known}")

    def position(self, axis: str) -> float:
        self.check_part(axis, "axis")
        return self._state.axes[axis].motor

    def check_travel(self, axis: str, target: float) -> None:
        travel = self._axis(axis).travel
        if not abs(target) <= travel:
            raise self._violation(f"{axis} cannot reach {target}: travel is ±{travel}")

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
        self.check_part(selector, "selector")
        return self._state.selectors[selector]

    def select(self, **positions: str) -> None:
        """For example ``select(source="internal", shutter="open")``."""
        for selector, position in positions.items():
            self.depart(selector, position)
            self.arrive(selector, position)

    def depart(self, selector: str, position: str) -> None:
        """Set off for a position. Until ``arrive``, the selector blocks the light."""
        self.check_part(selector, "selector")
        if position not in self.parts.selectors[selector].positions:
            raise BadInput(f"{selector} has no position {position!r}")
        with self._changing() as state:
            state.moves += 1
            if state.selectors[selector] != position and not self.faults.has(selector, "stuck"):
                state.selectors[selector] = None

    def arrive(self, selector: str, position: str) -> None:
        with self._changing() as state:
            if not self.faults.has(selector, "stuck"):
                state.seat(selector, position)

    def read_dm(self) -> NDArray[np.float64]:
        return np.frombuffer(self._state.dm).reshape(self.parts.dm.shape).copy()

    def write_dm(self, surface_um: ArrayLike) -> None:
        command = np.asarray(surface_um, dtype=np.float64)
        if command.shape != self.parts.dm.shape:
            raise BadInput(f"the MEMS takes shape {self.parts.dm.shape}, not {command.shape}")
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

    def true_contrast(self, sensor: str) -> dict[int, float]:
        """By separation in λ/D, through the masks that are selected, whether or not it is lit."""
        return self.sensors.contrast(sensor, self.scene(sensor))

    def control(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Change the world, and return its truth. A bad request changes nothing."""
        asked = parse_request(request, self.parts)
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

    def _axis(self, axis: str) -> AxisSpec:
        self.check_part(axis, "axis")
        return self.parts.axes[axis]

    def _check_outside_move(self, axis: str, by: float) -> None:
        travel = self._axis(axis).travel
        if abs(self.position(axis) + by) > travel:
            raise BadInput(f"simulator control: move.by: {axis} would leave its ±{travel} travel")

    def _act_from_outside(self, asked: Request) -> None:
        """These are not the daemon's doing, so they are not counted in ``moves``."""
        if asked.move:
            self._drive(asked.move.part, self.position(asked.move.part) + asked.move.by, 1)
        if asked.select:
            self._state.seat(asked.select.part, asked.select.position)
        for axis in asked.lose_zero:
            self._state.axes[axis].motor = 0.0

    def _drive(self, axis: str, target: float, transmission: float) -> None:
        motor = round(target - math.remainder(target, self._axis(axis).step), 9)
        transmission *= self._screws.step_gain(axis, motor - self.position(axis))
        self._state.axes[axis].drive(motor, self._screws.backlash[axis], transmission)

    def _truth(self, mode: str | None) -> dict[str, Any]:
        errors = self._layout.misalignments(self._state, mode)
        return {
            "misalignment": {name: [error.real, error.imag] for name, error in errors.items()},
            "rotation_deg": self._layout.rotations_deg(self._state, mode),
            "dm_peak_um": float(np.abs(self.read_dm()).max()),
            "axes": {axis: self.position(axis) for axis in self.parts.axes},
            "faults": self.faults.listed(),
            **self._state.model_dump(include=_SHOWN_STATE),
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
