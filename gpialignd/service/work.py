"""Turns each command that uses devices into work for the queue, refusing what it can up front."""

import threading
from functools import partial

import numpy as np

from gpialignd.alignment import sequences
from gpialignd.alignment.context import Context
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.recipe import Frames
from gpialignd.alignment.tracking import go_to_set_point
from gpialignd.devices.axis import GuardedAxis, move_axes
from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.service.job import Work
from gpialignd.service.plan import known, mode_of
from gpialignd.service.runner import Runner
from gpialignd.service.station import Station

ANY_CONDITION = ("idle", "parked", "fault")


class Workshop:
    """Each public method is named after its command."""

    def __init__(self, station: Station, runner: Runner) -> None:
        self._station = station
        self._instrument = station.instrument
        self._runner = runner
        self._poke_expiry: threading.Timer | None = None

    def run(self, command: commands.Run) -> Work:
        mode = self._checked_sequence(command)
        how = sequences.measure_only if command.measure_only else sequences.align
        action = partial(how, sequence=command.sequence)
        return Work(action, mode, queues=True, updates_set_points=not command.measure_only)

    def calibrate(self, command: commands.Calibrate) -> Work:
        mode = self._checked_sequence(command)
        return Work(partial(sequences.calibrate, sequence=command.sequence), mode, queues=True)

    def init(self, command: commands.Init) -> Work:
        def action(context: Context) -> None:
            self._instrument.bring_up(context.abort)
            self._runner.parked = False

        return Work(action, self._station.board.mode, queues=True, allowed_in=("idle", "parked"))

    def reset(self, command: commands.Reset) -> Work:
        def action(context: Context) -> None:
            self._instrument.bring_up(context.abort)
            self._runner.fault = self._station.board.interrupted = None

        return Work(action, self._station.board.mode, allowed_in=ANY_CONDITION)

    def park(self, command: commands.Park) -> Work:
        def action(context: Context) -> None:
            self._runner.parked = True
            self._runner.tracker.stop("parked")
            try:
                self._instrument.dm.flatten()
            finally:  # The light goes off even if the DM is down.
                path = LightPath(self._instrument.selectors, context.settings.dark)
                path.go_dark(context.settings.park)

        return Work(action, self._station.board.mode, queues=True, allowed_in=ANY_CONDITION)

    def flatten(self, command: commands.Flatten) -> Work:
        mode = self._station.board.mode
        return Work(lambda context: self._instrument.dm.flatten(), mode, allowed_in=ANY_CONDITION)

    def expose(self, command: commands.Expose) -> Work:
        camera = self._instrument.cameras[known(command.camera, self._instrument.cameras, "camera")]
        camera.check(command.exposure_s)

        def action(context: Context) -> None:
            frame = camera.average(command.exposure_s, command.frames, context.abort)
            images = {"image": frame.data}
            if camera.settings.kind == "wfs":
                images = {"intensity": frame.data[0], "phase": frame.data[1]}
            step = {"kind": "expose", "sensor": camera.name, "frames_averaged": command.frames}
            context.witness.step(step, Frames(images, frame.wavelengths_um))

        return Work(action, self._station.board.mode)

    def move_axis(self, command: commands.MoveAxis) -> Work:
        axis = self._instrument.axes[known(command.axis, self._instrument.axes, "axis")]
        self._check_not_tracking()
        if axis.position is not None:
            _manual_target(axis, axis.position, command)

        def action(context: Context) -> None:
            start = axis.start_reading().result(context.abort)
            try:
                move_axes({axis: _manual_target(axis, start, command)}, context.abort)
            finally:
                moved = {"from": {axis.name: start}, "to": {axis.name: axis.position}}
                context.witness.step({"kind": "move", "purpose": "by hand", **moved})

        return Work(action, self._station.board.mode)

    def select(self, command: commands.Select) -> Work:
        selectors = self._instrument.selectors
        selectors[known(command.selector, selectors, "selector")].check(command.position)

        def action(context: Context) -> None:
            path = LightPath(selectors, context.settings.dark)
            path.set_up({command.selector: command.position}, context.abort)

        return Work(action, self._station.board.mode)

    def poke(self, command: commands.Poke) -> Work:
        dm = self._instrument.dm
        poke_um = np.zeros(dm.settings.shape)
        columns, rows = dm.settings.actuators
        for x, y in command.actuators:
            if not (0 <= x < columns and 0 <= y < rows):
                raise Refused(f"the DM has {columns}x{rows} actuators, from 0", code="limit")
            poke_um[y, x] = command.surface_um
        dm.check(poke_um)

        def action(context: Context) -> None:
            dm.poke(poke_um, context.abort)
            expiry = threading.Timer(command.duration_s, dm.flatten_soon, kwargs={"only": poke_um})
            expiry.daemon = True
            if self._poke_expiry:
                self._poke_expiry.cancel()
            self._poke_expiry = expiry
            expiry.start()

        return Work(action, self._station.board.mode)

    def apply_set_points(self, command: commands.ApplySetPoints) -> Work:
        mode, correctors = mode_of(command, self._station), self._station.settings.correctors
        self._check_not_tracking()
        names = (
            [known(command.corrector, correctors, "corrector")] if command.corrector else correctors
        )
        stored = [self._station.archive.set_points.current(mode, name) for name in names]
        points = [point for point in stored if point]
        if not points:
            raise Refused(f"mode {mode} has no set point to apply", code="no_set_point")
        for point in points:
            if set(point["axes"]) != set(correctors[point["corrector"]].axes):
                raise Refused(f"{point['corrector']} had other axes when its set point was stored")
            for axis, position in point["axes"].items():
                self._instrument.axes[axis].check(position)

        def action(context: Context) -> None:
            for point in points:
                go_to_set_point(context, point)

        return Work(action, mode)

    def _checked_sequence(self, command: commands.Run | commands.Calibrate) -> str:
        settings, mode = self._station.settings, mode_of(command, self._station)
        known(command.sequence, [*settings.sequences, sequences.ALL], "sequence")
        if not self._runner.fault:  # A selector that is down has not listed its positions.
            sequences.check_positions(self._instrument, settings, command.sequence, mode)
        return mode

    def _check_not_tracking(self) -> None:
        if self._runner.tracker.mode:
            raise Refused("tracking would undo this move; switch it off first", code="tracking")


def _manual_target(axis: GuardedAxis, start: float, command: commands.MoveAxis) -> float:
    target = start + command.by if command.by is not None else command.to
    assert target is not None
    axis.check(target)
    if abs(target - start) > axis.max_manual_move * (1 + 1e-9):
        raise Refused(
            f"{axis.name} moves by hand at most {axis.max_manual_move:g} at a time", code="limit"
        )
    return target
