"""The state machine, and the one thread that uses the devices."""

import math
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace
from functools import partial

import structlog

from gpialignd.alignment.advice import explain
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.recipes.catalogue import alignment_of, sequences_of_all, shown_sequences
from gpialignd.alignment.validity.evidence import Latest
from gpialignd.alignment.validity.memory import Knowledge, OutOfPlace
from gpialignd.alignment.validity.standing import Standing, standing, weather_change
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, DeviceFault, GpialignError, Refused, with_cause
from gpialignd.protocol.wire import utc_now
from gpialignd.records import Failure
from gpialignd.supervisor import parking, states
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.job import Job
from gpialignd.supervisor.job_queue import JobQueue
from gpialignd.supervisor.live_view import LiveView, View
from gpialignd.supervisor.net_moves import Places
from gpialignd.supervisor.states import Condition, Event
from gpialignd.supervisor.tracker import Tracker

_STOPPING = "the daemon is stopping"
_STEADY_WEATHER = 0.1
"""In tolerances."""
_POLLS_BEHIND = 2

log = structlog.get_logger()


class Supervisor:
    def __init__(self, daemon: DaemonContext, max_queued: int, poll_interval_s: float) -> None:
        self.condition = Condition.IDLE
        self.fault: Failure | None = None
        """Latched until a reset works."""
        self.queue = JobQueue()
        self.tracker = Tracker(daemon)
        self.live_view = LiveView(daemon)
        self.out_of_place: list[OutOfPlace] = []
        """As of the last moment between jobs, when nothing should have been."""
        self.unknown_positions: list[str] = []
        """Those that the configuration names, and that the selectors lacked when they connected."""
        self.interrupted: str | None = None
        """The run that the last daemon died in, until somebody resets or puts back."""
        self.next_abort = Abort()
        """The next abort of everything sets it, and so voids whatever was asked for before."""
        self._daemon = daemon
        self._bench = daemon.bench
        self._max_queued = max_queued
        self._poll_interval_s = poll_interval_s
        self._polled_s = self._watched_s = time.monotonic()
        self._stopping = Abort()
        self._polling = Abort()
        """Ends the poll under way, so that a device that hangs in it delays no park or stop."""
        self._thread = threading.Thread(target=self._work, name="supervisor", daemon=True)
        for camera in self._bench.instrument.cameras.values():
            camera.while_exposing = self._keep_watching

    @property
    def has_stopped(self) -> bool:
        return not self._thread.is_alive()

    def is_alive(self, stall_s: float) -> bool:
        return not self.has_stopped and self._bench.instrument.pulse.silent_s < stall_s

    def standings(self, known: Knowledge | None = None) -> dict[str, Standing]:
        """Of each alignment, from any thread."""
        latest = (known or self._bench.memory.known).latest
        now = replace(self._bench.now(), is_watched=self.fault is None)
        return {
            name: standing(latest.get(name) or Latest(), now, self.tracker.is_following(name))
            for name in shown_sequences(self._bench.settings)
        }

    def is_aligned(self) -> bool:
        """Whether everything that ``all`` aligns reads so."""
        settings, standings = self._bench.settings, self.standings()
        rows = (standings[alignment_of(settings, name)] for name in sequences_of_all(settings))
        return all(row.state == "aligned" for row in rows)

    def start(self) -> None:
        """Flatten the DM before anything else: the last daemon may have been killed."""
        self._guarded(self._bring_up)
        self._close_interrupted_runs()
        self._thread.start()

    def check(self, command: str) -> None:
        """Refuse a command that could not be carried out now, or when its turn comes."""
        jobs = self.queue.jobs
        is_unparking = any(job.run.command == "init" for job in jobs)
        self.check_condition(command, Event.INIT if is_unparking else None)
        if jobs and command not in states.QUEUED:
            raise Refused(f"busy with {jobs[0].title}; wait for it, or abort", code="busy")
        if len(jobs) > self._max_queued:
            raise Refused(f"{self._max_queued} runs are already waiting", code="queue_full")

    def check_condition(self, command: str, expected: Event | None = None) -> None:
        if self._stopping.requested:
            raise Refused(_STOPPING)
        condition = states.after(self.condition, expected) if expected else self.condition
        if not states.allows(condition, command):
            if fault := self.fault:
                raise Refused(f"in fault until reset: {fault.message}", code="fault")
            raise Refused("parked until init", code="parked")

    def submit(self, job: Job, voided_by: Abort) -> None:
        """``voided_by`` is what ``next_abort`` was when the request arrived."""
        job.while_paused = partial(self._keep_watching, job.abort)
        self._daemon.telemetry.publish("run", job.run)
        self.queue.add(job, unless=(voided_by, self._stopping))
        self.live_view.give_way()
        if job.run.command in states.RESTORING:
            self._polling.request("a job is waiting")

    def start_live_view(self, view: View, voided_by: Abort) -> None:
        self.live_view.start(view, voided_by)
        self.queue.wake()

    def abort(self, reason: str, only: Job | None = None) -> None:
        """From any thread. The DM is flattened at once, without waiting for the run to notice."""
        if only is None:
            self.next_abort.request(reason)
        self._abort_jobs(reason, only)
        if only is None:  # Only now, or a step of tracking could still set off under the new one.
            self.next_abort = Abort()

    def request_stop(self) -> None:
        """An abort, except that a step of tracking may finish, so that it strands no axis."""
        self._stopping.request(_STOPPING)
        self._polling.request(_STOPPING)
        self._abort_jobs(_STOPPING, None)
        self.queue.close()

    def give_up(self) -> None:
        """The time for stopping is over. What is still out of place is on record already."""
        self.abort(_STOPPING)
        jobs = self.queue.jobs
        for job in jobs:
            job.end(Aborted("the daemon stopped before it had put everything back"))
        wait([job.ended for job in jobs])

    def park(self, context: Context) -> None:
        self.tracker.stop("parked")
        self.live_view.stop()
        self._bench.instrument.dm.flatten_soon()  # It must not wait for a slow disk.
        self._daemon.archive.bench_file.update(park_requested=True)
        parking.park(self._bench)
        self._verify_park()

    def init(self, context: Context) -> None:
        self._connect(context.abort)
        self._daemon.archive.bench_file.update(park_requested=False)
        self._take(Event.INIT)

    def reset(self, context: Context) -> None:
        self._connect(context.abort)
        self._take(Event.RESET)
        self.fault = self.interrupted = None
        try:
            self._verify_park()
        except DeviceFault as fault:
            if fault.code != "not_parked":
                raise
            self._daemon.archive.bench_file.update(park_requested=False)
            self._daemon.telemetry.event("warning", f"{fault}, so it takes work again")

    def _abort_jobs(self, reason: str, only: Job | None) -> None:
        waiting = self.queue.abort(reason, only)
        if only is None or only is self.queue.running:
            self._bench.instrument.dm.flatten_soon()
        if only is None:
            self.tracker.stop(reason)
            self.live_view.stop()
        for job in waiting:
            job.end(Aborted(reason))

    def _take(self, event: Event) -> None:
        self.condition = states.after(self.condition, event)

    def _connect(self, abort: Abort) -> None:
        try:
            self._bench.instrument.bring_up(abort)
        finally:
            self.unknown_positions = self._bench.unknown_positions()
            for warning in self.unknown_positions:
                self._daemon.telemetry.event("warning", warning)

    def _bring_up(self) -> None:
        self._connect(self._stopping)
        self._bench.weather.read(self._stopping)
        self._verify_park()

    def _verify_park(self) -> None:
        if self._daemon.archive.bench_file.record.park_requested:
            parking.verify_park(self._bench, Abort())
            self._take(Event.PARK_VERIFIED)

    def _close_interrupted_runs(self) -> None:
        error = explain(GpialignError("the daemon died during this run", code="interrupted"))
        for run in self._daemon.archive.runs.mark_interrupted(error):
            self.interrupted = self.interrupted or run.run_id
            message = f"run {run.run_id} was interrupted. {error.advice}"
            self._daemon.telemetry.event("warning", message, run_id=run.run_id)

    def _work(self) -> None:
        while (job := self.queue.take(self._time_to_work_s())) or not self._stopping.requested:
            self._bench.instrument.pulse.beat()
            if job is None:
                self._idle()
            else:
                job.end(self._guarded(partial(self._execute, job)))
                job.ended.result()
                if self.tracker.mode:  # It has stood still during the job, and must catch up.
                    self._polled_s = -math.inf

    def _idle(self) -> None:
        if not self._time_to_poll_s(self._polled_s):
            self._guarded(self._poll)
            self._polled_s = time.monotonic()
        if not self.live_view.wait_s:
            self._guarded(self._show_live_view)

    def _show_live_view(self) -> None:
        abort = self.live_view.prepare()
        if self.condition is not Condition.IDLE or self._stopping.requested:
            self.live_view.stop()
        elif not self.queue.jobs:
            self.live_view.show(abort)

    def _time_to_work_s(self) -> float:
        return min(self._time_to_poll_s(self._polled_s), self.live_view.wait_s)

    def _time_to_poll_s(self, last_s: float) -> float:
        """Counted from the last poll, so that a stream of short jobs cannot put it off."""
        return max(0.0, last_s + self._poll_interval_s - time.monotonic())

    def _guarded(self, task: Callable[[], None]) -> GpialignError | None:
        """The one place where any outcome becomes an error with a cause, or a fault."""
        error: GpialignError | None = None
        try:
            task()
        except DeviceFault as fault:
            self._latch(error := fault)
        except GpialignError as failure:
            error = failure
        except Exception as bug:
            log.error("unexpected error", exc_info=True)
            self._latch(error := with_cause(bug))
        _clear_tracebacks(error)
        self._note_mode_and_places()
        return error

    def _note_mode_and_places(self) -> None:
        memory = self._bench.memory
        self._bench.note_mode()
        if self.condition is Condition.FAULT:  # The readbacks may be out of date.
            memory.update()
        else:
            memory.forget_what_is_back()
        self.out_of_place = memory.out_of_place()

    def _execute(self, job: Job) -> None:
        job.abort.check()
        self.check_condition(job.run.command)
        weather, mode = self._bench.weather, job.work.mode
        if job.is_for_the_current_mode and mode != self._bench.memory.mode:
            message = f"it was meant for mode {mode}, but the bench is in {self._bench.memory.mode}"
            raise Refused(message, code="mode_changed")
        polled = weather.last_read
        vouched_for = {
            name
            for name, it in self.standings().items()
            if (it.state == "aligned" or it.tracked) and mode == self._bench.memory.mode
        }
        self.tracker.fall_behind()
        if job.run.command not in states.RESTORING:  # A gauge that hangs must not delay a park.
            weather.begin_run(job.abort, is_tracking=self.tracker.mode is not None)
        if sum(weather_change(polled, weather.last_read, self._bench.settings)) > _STEADY_WEATHER:
            vouched_for.clear()  # That was said of weather which has passed since the last poll.
        job.update(state="running", started_at=utc_now(), **dict(weather.last_read))
        message = f"{job.title} started by {job.run.requester}"
        self._daemon.telemetry.event("info", message, run_id=job.run_id)
        places = Places(self._bench.instrument)
        try:
            job.work.action(Context(self._bench, mode, job.abort, job, job.run_id, vouched_for))
        finally:
            job.note(moved=places.moves_since() or None)
        job.remember_its_times()

    def _poll(self) -> None:
        instrument, next_abort = self._bench.instrument, self.next_abort
        self._polling = polling = Abort()
        if self.queue.jobs or self._stopping.requested:  # It came too soon to end this poll.
            return
        if instrument.dm.poked and instrument.dm.poke_um is None:
            # A poke that could not be cleared must not wait for somebody to reset.
            if self.fault:
                instrument.dm.retry_connecting(self._stopping)
            instrument.dm.flatten()
        if self.condition is Condition.FAULT:
            return
        instrument.revive_gauges(polling)
        self._watch(polling)
        self._bench.note_mode()
        if self.condition is Condition.PARKED:
            self._verify_park()
        else:
            self.tracker.follow(next_abort, must_yield=lambda: bool(self.queue.jobs))

    def _watch(self, abort: Abort) -> None:
        self._bench.weather.read(abort)
        self._bench.instrument.read_mechanisms(abort)

    def _keep_watching(self, abort: Abort) -> None:
        """The status must follow the bench through a pause or a long exposure too."""
        self._bench.instrument.pulse.beat()
        self.live_view.give_way_if_unwatched()
        if time.monotonic() - self._polled_s > _POLLS_BEHIND * self._poll_interval_s:
            self.tracker.fall_behind()
        if not self._time_to_poll_s(max(self._polled_s, self._watched_s)):
            self._watch(abort)
            self._watched_s = time.monotonic()  # It is no poll, since tracking took no step.
            self._bench.memory.update()

    def _latch(self, error: GpialignError) -> None:
        self._bench.instrument.dm.flatten_soon()
        self.tracker.stop("a fault")
        self.live_view.stop()
        if self.fault is None:
            self.fault = explain(error).changed(time=utc_now())
            self._take(Event.FAULT)
            self._daemon.telemetry.event("error", f"fault: {error}", code=error.code)


def _clear_tracebacks(error: BaseException | None) -> None:
    """Free a failed run's images now. They are in cycles with the error, which are seldom swept."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
