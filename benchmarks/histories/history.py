"""One history: a bench, the daemons that come and go on it, and every step that can be taken."""

import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.histories import clock
from benchmarks.histories.bench import Bench, Exposure, Trap
from benchmarks.histories.breaches import Findings, Kind, Stuck
from benchmarks.histories.commander import Commander
from benchmarks.histories.configuration import AXES, MAX_RATE_PER_S
from benchmarks.histories.daemon_thread import PATIENCE_S, DaemonThread, Record
from benchmarks.histories.knowledge import Knowledge, SetPoint
from benchmarks.histories.observer import Observer
from benchmarks.histories.storage import Files, StateDirectory
from benchmarks.histories.truth import Truth
from gpialignd.client import Client
from gpialignd.errors import GpialignError

Step = list[Any]
"""The name of a method of ``History``, then its arguments. It is plain JSON."""

WEATHER_RANGES = {"temperature_c": (0.0, 14.0), "zenith_angle_deg": (0.0, 60.0)}
_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


@dataclass(frozen=True)
class Start:
    """A bench and a state directory from which histories begin."""

    truth: Truth = field(default_factory=Truth)
    exposures: list[Exposure] = field(default_factory=list)
    set_points: list[SetPoint] = field(default_factory=list)
    files: Files = field(default_factory=dict)


class History:
    """Each public method below ``discard`` is a step."""

    def __init__(self, start: Start, short_deadlines: bool) -> None:
        clock.shift_s = 0.0
        edits = replace(start.truth.edits, short_deadlines=short_deadlines)
        self.bench = Bench(replace(start.truth, edits=edits), start.exposures, len(start.exposures))
        self.known = Knowledge(self.bench, list(start.set_points))
        self._tally = self.known.findings.tally
        self._observer = Observer(self.known)
        self._commander = Commander(self.known, self._observer)
        self._folder = Path(tempfile.mkdtemp(prefix="histories-", dir=_MEMORY))
        self._daemons: list[DaemonThread] = []
        self._database_trouble: str | None = None
        self._due: dict[str, int] = {}
        """The steps that will end a mishap, and how many others come before each."""
        self._is_stuck = False
        self._guarded(partial(self._start, start.files))

    @property
    def daemon(self) -> DaemonThread:
        return self._daemons[-1]

    def take(self, step: Step) -> None:
        self._tally["steps"] += 1
        self._guarded(partial(getattr(self, step[0]), *step[1:]))
        for name in list(self._due):
            self._due[name] -= 1
            if self._due[name] < 0:
                del self._due[name]
                self._guarded(getattr(self, name))

    def close(self) -> Findings:
        for name in list(self._due):
            self._guarded(getattr(self, name))
        self._guarded(lambda: self._observer.outcomes.judge_archive(self.daemon), observe=False)
        self.discard()
        self._tally.update(self.bench.tally)
        return self.known.findings

    def discard(self) -> None:
        if self._daemons:
            self._abandon()
        threading.Thread(target=self._remove_folder, daemon=False).start()

    def send(self, command: str, args: Record, trap: Record | None = None) -> None:
        if command == "move_axis":
            args = args | {"by": args["by"] * self.bench.truth.edits.scale(args["axis"])}
        if trap:
            self.set_trap(trap)
        self._commander.send(self.daemon, command, args)

    def send_as(self, client: str, command: str, args: Record) -> None:
        self._commander.send(self.daemon, command, args, client)

    def send_and_pause(self, command: str, args: Record, exposures: int, lasts: int) -> None:
        if self.bench.held or self.known.open_runs:
            return self.send(command, args)
        self.bench.traps.append(Trap("expose", exposures, "slow"))
        self.send(command, args)
        self._await(lambda: bool(self.bench.held))
        self.send("pause", {})
        self.bench.wake()
        self._due["resume"] = lasts
        return None

    def resume(self) -> None:
        self.send("resume", {})

    def abort_one(self, index: int) -> None:
        if runs := self.known.open_runs or self.known.runs:
            self.send("abort", {"run_id": runs[index % len(runs)].run_id})

    def retry(self, age: int) -> None:
        if runs := self.known.runs:
            self._commander.retry(self.daemon, runs[-1 - age % len(runs)])

    def read(self, command: str) -> None:
        """Through the project's client, whose deadlines come from a clock that has not stepped."""
        args: Record = {}
        if command in ("get_run", "replay") and self.known.runs:
            args["run_id"] = self.known.runs[-1].run_id
        with Client(self.daemon.endpoint, timeout_s=PATIENCE_S) as client:
            try:
                client.request(command, args)
            except GpialignError as error:
                if kind := {"expired": Kind.CLOCK, "internal": Kind.BROKEN}.get(error.code):
                    self.known.findings.breach(kind, f"{command} was refused: {error}")

    def recover(self) -> None:
        """Do what an operator would, to get back to work."""
        self.wake()
        self.mend_database()
        self.resume()
        self._observer.observe(self.daemon)
        for state, command in (("fault", "reset"), ("parked", "init")):
            if self._observer.snapshot["state"] == state:
                self.send(command, {})
                self._observer.observe(self.daemon)

    def set_trap(self, trap: Record) -> None:
        """It is taken away at the end of the step, if nothing has sprung it."""
        then = partial(self.bench.disturb, *trap["disturb"]) if "disturb" in trap else None
        effect = trap.get("effect", "")
        self.bench.traps.append(Trap(trap["call"], trap["skip"], effect, trap.get("part"), then))
        self._observer.expect_change()
        if "lasts" in trap:
            self._due["wake"] = trap["lasts"]

    def wake(self) -> None:
        if self.bench.held:
            late = self.bench.truth.edits.short_deadlines
            self._tally["hangs that woke late" if late else "held calls that woke in time"] += 1
            self._observer.expect_change()
            self.bench.wake()

    def disturb(self, *how: Any) -> None:
        self.bench.disturb(*how)

    def change_weather(self, gauge: str, by: float, trap: Record | None = None) -> None:
        # No weather changes within one driver call, and none could be told from a false reading.
        if self.bench.held or any(self.bench.false_readings.values()):
            return
        low, high = WEATHER_RANGES[gauge]
        value = self.bench.truth.weather[gauge]
        value += by if low <= value + by <= high else -by
        if trap:
            self.set_trap(trap)
        with self.bench.lock:
            self.bench.truth = self.bench.truth.with_entry("weather", gauge, value)
        if self.known.open_tracking:
            self.let_gauges_settle(abs(by) / MAX_RATE_PER_S[gauge])

    def let_gauges_settle(self, seconds: float) -> None:
        """The daemon believes a jump of a gauge only after some time and some polls."""
        time.sleep(seconds)
        self._observer.observe(self.daemon)
        self._observer.expect_change()

    def falsify_gauge(self, gauge: str, readings: int) -> None:
        low, high = WEATHER_RANGES[gauge]
        value = self.bench.truth.weather[gauge]
        self.bench.false_readings[gauge] = [high if value < (low + high) / 2 else low] * readings
        self._observer.expect_change()

    def change_windows(self) -> None:
        """Only a daemon that has aligned the WFS knows the window that its numbers are for."""
        if any(point.exposure.alignment == "ao-wfs" for point in self.known.set_points):
            with self.bench.lock:
                truth = self.bench.truth
                self.bench.truth = replace(truth, windows_changed=not truth.windows_changed)

    def step_clock(self, by_s: float) -> None:
        clock.shift_s += by_s
        self.known.clock_steps += 1
        self._observer.rows.forget_shown()
        self._observer.expect_change()

    def spoil_database(self, how: str, lasts: int) -> None:
        self._database_trouble, self._due["mend_database"] = how, lasts
        self._commander.database_is_sound = False
        self.known.database_has_failed = True
        self.daemon.directory.spoil(how)

    def mend_database(self) -> None:
        if self._database_trouble:
            self._database_trouble = None
            self._commander.database_is_sound = True
            self.daemon.directory.mend()
            self._observer.expect_change()

    def restart(self, how: str, edit: str | None = None, meanwhile: Step | None = None) -> None:
        """``how`` is ``stop``, ``kill``, or ``stop and kill`` for a stop that is cut short."""
        daemon, mid_run = self.daemon, bool(self.known.open_runs)
        self._tally["stops" if how == "stop" else "kills"] += 1
        self._tally["stops in mid-run" if how == "stop" else "kills in mid-run"] += mid_run
        if how != "kill":
            daemon.request_stop()
            self._commander.note_abort(self.known.open_runs)
            daemon.has_ended(0.003)
        if how == "stop":
            self.bench.wake()
            if not daemon.has_ended(PATIENCE_S) or daemon.error:
                raise Stuck(f"the daemon does not stop cleanly ({daemon.error!r})")
        daemon.access.frozen = True
        self._start_again(daemon.directory.files(), edit, meanwhile)

    def send_and_kill(self, command: str, args: Record, transactions: int) -> None:
        """Kill the daemon between two writes. The client hears no reply, so it asks again."""
        daemon, runs = self.daemon, self.known.runs
        if self.known.open_runs or self.bench.held:
            return self.restart("kill")
        countdown, left_behind, count = iter(range(transactions, -1, -1)), [], len(runs)

        def kill_when_due() -> None:
            if next(countdown, None) == 0:
                daemon.access.frozen = True
                left_behind.append(daemon.directory.files())

        daemon.directory.before_transaction = kill_when_due
        self.send(command, args)
        self._await(lambda: daemon.access.frozen)
        daemon.directory.before_transaction = lambda: None
        self._await(lambda: bool(left_behind), while_running=not daemon.access.frozen)
        self._tally["kills between two writes"] += bool(left_behind)
        daemon.access.frozen = True
        for run in runs[count:]:
            run.recorded = False
        self._start_again(left_behind[0] if left_behind else daemon.directory.files())
        for run in runs[count:]:
            self._observer.observe(self.daemon)
            self._commander.retry(self.daemon, run)
        return None

    def _guarded(self, action: Callable[[], object], observe: bool = True) -> None:
        if self._is_stuck:
            return
        try:
            action()
            if observe:
                self._observer.observe(self.daemon)
        except Stuck as stuck:
            self._is_stuck = True
            self.known.findings.breach(Kind.BROKEN, str(stuck))
        with self.bench.lock:
            self.bench.traps.clear()

    def _await(self, condition: Callable[[], bool], while_running: bool = True) -> None:
        """Wait for the condition, or for the end of the run that might have brought it about."""
        end_s = time.monotonic() + PATIENCE_S
        while not condition() and time.monotonic() < end_s:
            if while_running and not self.daemon.read("status")["run"]:
                return
            with self.bench.lock:
                self.bench.changed.wait_for(condition, 0.002)

    def _start(self, files: Files) -> None:
        directory = StateDirectory(self._folder / str(len(self._daemons)), files)
        if self._database_trouble:
            directory.spoil(self._database_trouble)
            with suppress(GpialignError):
                self._daemons.append(DaemonThread(self.bench, directory))
                return
            self._tally["starts refused for the database"] += 1
            directory.mend()
            self._database_trouble, self._commander.database_is_sound = None, True
        try:
            self._daemons.append(DaemonThread(self.bench, directory))
        except GpialignError as error:
            raise Stuck(f"the daemon does not start: {error}") from error

    def _start_again(
        self, files: Files, edit: str | None = None, meanwhile: Step | None = None
    ) -> None:
        known, bench, observer = self.known, self.bench, self._observer
        was_parked = observer.snapshot["state"] == "parked" and not known.open_runs
        self._abandon()
        survivors, moment = known.open_runs, bench.mark()
        moved = {event.part for event in bench.events if event.serial > observer.rested}
        for axis in AXES:
            if any(axis in run.axes for run in survivors) or (
                known.open_tracking and axis in moved
            ):
                bench.lose_sight_of(axis)
        for run in survivors:
            run.closed = moment
        for spell in known.open_tracking:
            spell.closed = moment
        bench.end_lies()
        if edit:
            edits = bench.truth.edits
            changes: dict[str, Any] = {edit: not getattr(edits, edit)}
            bench.truth = replace(bench.truth, edits=replace(edits, **changes))
        if meanwhile:
            bench.disturb(*meanwhile)
        self._start(files)
        observer.expect_change()
        observer.rows.forget_shown()
        ended = []
        for run in survivors:
            reply = self.daemon.ask("get_run", run_id=run.run_id, after_step=10**6)
            if observer.outcomes.judge_survivor(run, reply):
                observer.outcomes.note_progress(run, reply["result"])
                ended.append(run)
        for run in ended:
            observer.note_ended(self.daemon, run)
        observer.outcomes.judge_archive(self.daemon)
        self._tally["restarts within a lease"] += bool(observer.outcomes.holder)
        if was_parked and self.daemon.read("status")["state"] == "idle":
            observer.outcomes.lost("the daemon was parked, and is idle after a restart")

    def _abandon(self) -> None:
        """Cut the daemon off from the bench, and let it end in its own time."""
        self.bench.cut(self.daemon.access)
        self.daemon.directory.mend()
        self.daemon.request_stop()

    def _remove_folder(self) -> None:
        for daemon in self._daemons:
            daemon.has_ended(PATIENCE_S)
        shutil.rmtree(self._folder, ignore_errors=True)
