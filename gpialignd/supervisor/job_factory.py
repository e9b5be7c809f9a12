"""Turns each command that uses devices into work for the queue, refusing what it can up front."""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.snapshots import Viewfinder
from gpialignd.alignment.control import open_loop, sequences
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.contrast import contrast_sequence
from gpialignd.alignment.results import ExposeStep
from gpialignd.alignment.settings import ALL
from gpialignd.alignment.validity.evidence import SetPoint
from gpialignd.commissioning.lacking import check_commissioned
from gpialignd.commissioning.procedure import commission
from gpialignd.devices.axis import GuardedAxis
from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.protocol.commands import checked_name
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.contrast_watch import record_contrast
from gpialignd.supervisor.job import Job, Work
from gpialignd.supervisor.supervisor import Supervisor

_NONE_STORED = "{} has no set point in mode {}"


class JobFactory:
    """Each public method is named after its command."""

    def __init__(self, daemon: DaemonContext, supervisor: Supervisor) -> None:
        self._daemon = daemon
        self._bench = daemon.bench
        self._instrument = daemon.bench.instrument
        self._supervisor = supervisor
        self._poke_expiry: threading.Timer | None = None

    def run(self, command: commands.Run) -> Work:
        mode = self._checked_sequence(command)
        how = sequences.measure_only if command.measure_only else sequences.align
        if command.contrast:
            self._check_contrast(mode)

        def action(context: Context) -> None:
            if command.contrast and not command.measure_only:
                record_contrast(context, "before", self._supervisor.is_aligned)

            def afterwards() -> None:
                if command.contrast:
                    record_contrast(context, "after", self._supervisor.is_aligned)

            how(context, command.sequence, afterwards)

        return Work(
            self._once_commissioned(action, command),
            mode,
            stores_set_points=not command.measure_only,
        )

    def calibrate(self, command: commands.Calibrate) -> Work:
        mode = self._checked_sequence(command)
        action = partial(sequences.calibrate, sequence=command.sequence)
        return Work(self._once_commissioned(action, command), mode)

    def commission(self, command: commands.Commission) -> Work:
        mode = self._supervisor.queue.mode_of(command, self._bench)
        for sequence in self._bench.settings.sequences:
            self._check_positions(sequence, mode)

        def action(context: Context) -> None:
            assert isinstance(context.listener, Job)
            commission(context, self._daemon.in_force, context.listener.found)

        return Work(action, mode)

    def contrast(self, command: commands.Contrast) -> Work:
        self._check_contrast(mode := self._supervisor.queue.mode_of(command, self._bench))
        is_aligned, forgets_best = self._supervisor.is_aligned, command.forget_best
        return Work(lambda it: record_contrast(it, "now", is_aligned, forgets_best), mode)

    def set_mode(self, command: commands.SetMode) -> Work:
        mode = checked_name(command.mode, self._bench.settings.modes, "mode")
        if not self._supervisor.fault:
            for selector, position in self._bench.settings.modes[mode].setup.items():
                self._instrument.selectors[selector].check(position)

        def action(context: Context) -> None:
            self._supervisor.tracker.stop(f"the mode is being set to {mode}")
            self._instrument.read_mechanisms(context.abort)
            points, not_applied = self._usable_set_points(mode)
            self._report_not_applied(context, not_applied)
            open_loop.change_mode(context, points)

        return Work(action, mode)

    def init(self, command: commands.Init) -> Work:
        return self._work(self._supervisor.init)

    def reset(self, command: commands.Reset) -> Work:
        return self._work(self._supervisor.reset)

    def park(self, command: commands.Park) -> Work:
        return self._work(self._supervisor.park)

    def put_back(self, command: commands.PutBack) -> Work:
        if any(each.device in self._instrument.axes for each in self._supervisor.out_of_place):
            self._check_not_tracking()

        def action(context: Context) -> None:
            open_loop.put_back(context)
            self._supervisor.interrupted = None

        return self._work(action)

    def flatten(self, command: commands.Flatten) -> Work:
        def action(context: Context) -> None:
            if (view := self._supervisor.live_view.view) and view.poked:
                self._supervisor.live_view.stop()
            self._instrument.dm.flatten()

        return self._work(action)

    def expose(self, command: commands.Expose) -> Work:
        camera = self._instrument.cameras[
            checked_name(command.camera, self._instrument.cameras, "camera")
        ]
        camera.check(command.exposure_s)

        def action(context: Context) -> None:
            seen = Viewfinder(context.session(), camera.name, command.exposure_s).look(
                command.frames
            )
            step = ExposeStep(
                sensor=camera.name,
                frames_averaged=command.frames,
                exposure_s=command.exposure_s,
                peak=seen.peak,
                saturated_share=seen.saturated_share,
            )
            context.listener.step(step, seen.frames)

        return self._work(action)

    def move_axis(self, command: commands.MoveAxis) -> Work:
        axis = self._instrument.axes[checked_name(command.axis, self._instrument.axes, "axis")]
        self._check_not_tracking()
        if axis.position is not None:
            _manual_target(axis, axis.position, command)

        def action(context: Context) -> None:
            target = _manual_target(axis, axis.start_reading().result(context.abort), command)
            open_loop.move_one_axis(context, axis, target, "by hand")

        return self._work(action)

    def select(self, command: commands.Select) -> Work:
        selectors = self._instrument.selectors
        selectors[checked_name(command.selector, selectors, "selector")].check(command.position)

        def action(context: Context) -> None:
            LightPath(self._bench).set_up({command.selector: command.position}, context.abort)
            self._bench.memory.forget_homes([command.selector])

        return self._work(action)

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

        return self._work(action)

    def apply_set_points(self, command: commands.ApplySetPoints) -> Work:
        mode, correctors = (
            self._supervisor.queue.mode_of(command, self._bench),
            self._bench.settings.correctors,
        )
        self._check_not_tracking()
        names = (
            [checked_name(command.corrector, correctors, "corrector")]
            if command.corrector
            else correctors
        )
        stored = {name: self._daemon.archive.set_points.current(mode, name) for name in names}
        points = [point for point in stored.values() if point]
        if not points:
            raise Refused(f"mode {mode} has no set point to apply", code="no_set_point")
        now = self._bench.now()
        left = {name: _NONE_STORED.format(name, mode) for name, it in stored.items() if not it}
        for point in points:
            if axis := now.without_encoder(point.axes):
                left[point.corrector] = f"{axis} has no encoder"
        points = [it for it in points if it.corrector not in left] or points
        open_loop.check_set_points(self._bench, points)

        def action(context: Context) -> None:
            self._report_not_applied(context, left)
            open_loop.go_to_set_points(context, points)

        return Work(action, mode)

    def _report_not_applied(self, context: Context, reasons: dict[str, str]) -> None:
        assert isinstance(context.listener, Job)
        if reasons:
            context.listener.update(not_applied=reasons)
            left = f"{', '.join(reasons)} had no usable set point in mode {context.mode}"
            self._daemon.telemetry.event("warning", f"{left}, so align it")

    def _usable_set_points(self, mode: str) -> tuple[list[SetPoint], dict[str, str]]:
        """With why each other corrector has none. Or a mode could never be entered to align it."""
        points, not_applied = [], {}
        for name in self._bench.settings.correctors:
            try:
                if (point := self._daemon.archive.set_points.current(mode, name)) is None:
                    raise Refused(_NONE_STORED.format(name, mode))
                open_loop.check_set_points(self._bench, [point])
                points.append(point)
            except Refused as refusal:
                not_applied[name] = str(refusal)
        return points, not_applied

    def _work(self, action: Callable[[Context], None]) -> Work:
        return Work(action, self._bench.memory.mode)

    def _checked_sequence(self, command: commands.Run | commands.Calibrate) -> str:
        mode = self._supervisor.queue.mode_of(command, self._bench)
        checked_name(command.sequence, [*self._bench.settings.sequences, ALL], "sequence")
        self._check_positions(command.sequence, mode)
        return mode

    def _check_contrast(self, mode: str) -> None:
        self._check_positions(contrast_sequence(self._bench.settings, mode), mode)

    def _check_positions(self, sequence: str, mode: str) -> None:
        if not self._supervisor.fault:  # A selector that is down has not listed its positions.
            sequences.check_positions(self._bench, sequence, mode)

    def _once_commissioned(
        self, action: Callable[[Context], None], command: commands.Run | commands.Calibrate
    ) -> Callable[[Context], None]:
        """It may wait in the queue behind the commissioning that it needs."""

        def checked(context: Context) -> None:
            check_commissioned(self._daemon.in_force.config, command.sequence)
            action(context)

        if not any(job.run.command == "commission" for job in self._supervisor.queue.jobs):
            check_commissioned(self._daemon.in_force.config, command.sequence)
        return checked

    def _check_not_tracking(self) -> None:
        if self._supervisor.tracker.mode:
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
