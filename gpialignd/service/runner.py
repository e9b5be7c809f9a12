"""The queue, and the one thread that uses the devices."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import structlog

from gpialignd.alignment.context import read_environment
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, DeviceFault, GpialignError, Refused, with_cause
from gpialignd.protocol.wire import utc_now
from gpialignd.service.advice import explain
from gpialignd.service.job import Job, Work
from gpialignd.service.station import Station
from gpialignd.service.tracker import Tracker

_RECENT_JOBS = 100
"""Their outcomes can be fetched even if the archive could not take them."""

log = structlog.get_logger()


class Runner:
    def __init__(self, station: Station, max_queued: int, poll_interval_s: float) -> None:
        self.tracker = Tracker(station)
        self.fault: dict[str, Any] | None = None
        """Latched until a reset works."""
        self._station = station
        self._max_queued = max_queued
        self._poll_interval_s = poll_interval_s
        self._stopping = Abort()
        self._jobs: tuple[Job, ...] = ()
        """Those not yet ended, in order. Replaced whole, so reading it needs no lock."""
        self._running: Job | None = None
        self._recent: deque[Job] = deque(maxlen=_RECENT_JOBS)
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="runner", daemon=True)

    @property
    def jobs(self) -> list[Job]:
        """The current job, then those that wait."""
        return [job for job in self._jobs if not job.ended.done()]

    @property
    def parked(self) -> bool:
        return bool(self._station.archive.about.get("parked"))

    @parked.setter
    def parked(self, parked: bool) -> None:
        self._station.archive.about.put("parked", parked)

    @property
    def condition(self) -> str:
        return "fault" if self.fault else "parked" if self.parked else "idle"

    @property
    def state(self) -> str:
        if jobs := self.jobs:
            return "paused" if jobs[0].record["state"] == "paused" else "running"
        return self.condition

    def find(self, run_id: str) -> Job | None:
        with self._changed:
            return next((job for job in (*self._jobs, *self._recent) if job.run_id == run_id), None)

    def start(self) -> None:
        """Flatten the DM before anything else: the last daemon may have been killed."""
        try:
            self._station.instrument.bring_up(self._stopping)
            read_environment(self._station.instrument, self._station.settings, self._stopping)
        except DeviceFault as fault:
            self._latch(fault)
        except Aborted:
            pass
        self._guarded(self._refresh_board)
        self._thread.start()

    def is_alive(self, stall_s: float) -> bool:
        return self._thread.is_alive() and self._station.instrument.pulse.silent_s < stall_s

    def check(self, work: Work) -> None:
        unparking = any(job.record["command"] == "init" for job in self.jobs)
        self.check_condition((*work.allowed_in, "parked") if unparking else work.allowed_in)
        if (jobs := self.jobs) and not work.queues:
            raise Refused(f"busy with {jobs[0].title}; wait for it, or abort", code="busy")
        if len(jobs) > self._max_queued:
            raise Refused(f"{self._max_queued} runs are already waiting", code="queue_full")

    def submit(self, job: Job) -> None:
        job.update()
        with self._changed:
            self._jobs += (job,)
            self._changed.notify()

    def abort(self, reason: str, only: Job | None = None) -> None:
        """From any thread. The DM is flattened at once, without waiting for the run to notice."""
        with self._changed:
            running = self._running
            jobs = [job for job in self._jobs if only in (None, job)]
            for job in jobs:
                job.abort.request(reason)
            self._jobs = tuple(job for job in self._jobs if job is running or job not in jobs)
            waiting = [job for job in jobs if job is not running]
            self._recent += waiting
            if only in (None, running):
                self._station.instrument.dm.flatten_soon()
        if only is None:
            self.tracker.stop(reason)
        for job in waiting:
            job.end(Aborted(reason))

    def request_stop(self) -> None:
        self._stopping.request("the daemon is stopping")
        self.abort("the daemon is stopping")
        with self._changed:
            self._changed.notify()

    def join(self, patience_s: float) -> None:
        if self._thread.is_alive():
            self._thread.join(patience_s)
        for job in self.jobs:
            job.end(Aborted("the daemon stopped before it had put everything back"))

    def check_condition(self, allowed: tuple[str, ...]) -> None:
        if self._stopping.requested:
            raise Refused("the daemon is stopping")
        if self.condition not in allowed:
            if fault := self.fault:
                raise Refused(f"in fault until reset: {fault['message']}", code="fault")
            raise Refused("parked until init", code="parked")

    def _work(self) -> None:
        while not self._stopping.requested:
            with self._changed:
                if not self._jobs and not self._stopping.requested:
                    self._changed.wait(self._poll_interval_s)
                job = self._running = next(iter(self._jobs), None)
            self._station.instrument.pulse.beat()
            if job is None:
                self._guarded(self._look_after)
                self._guarded(self._refresh_board)
                continue
            error = self._guarded(self._execute, job)
            self._guarded(self._refresh_board)
            job.end(error)
            with self._changed:
                self._jobs, self._running = self._jobs[1:], None
                self._recent.append(job)
            self._guarded(self._station.archive.tidy)

    def _guarded(self, task: Callable[..., None], *arguments: Job) -> GpialignError | None:
        """The one place where any outcome becomes an error with a cause, or a fault."""
        try:
            task(*arguments)
        except DeviceFault as fault:
            self._latch(fault)
            return fault
        except GpialignError as error:
            return error
        except Exception as bug:
            log.error("unexpected error", exc_info=True)
            internal = with_cause(bug)
            self._latch(internal)
            return internal
        return None

    def _execute(self, job: Job) -> None:
        station = self._station
        job.abort.check()
        self.check_condition(job.work.allowed_in)
        environment = read_environment(station.instrument, station.settings, job.abort)
        job.update(state="running", started_at=utc_now(), **environment)
        who = job.record["requester"]
        station.telemetry.event("info", f"{job.title} started by {who}", run_id=job.run_id)
        job.work.action(station.context(job.work.mode, job.abort, job))

    def _look_after(self) -> None:
        instrument = self._station.instrument
        self._stopping.check()
        self._station.archive.tidy()
        if instrument.dm.poked and instrument.dm.poke_um is None:
            # A poke that could not be cleared must not wait for somebody to reset.
            if self.fault:
                instrument.dm.retry_connecting(self._stopping)
            instrument.dm.flatten()
        if not self.fault:
            instrument.revive_gauges(self._stopping)
            read_environment(instrument, self._station.settings, self._stopping)
            instrument.read_mechanisms(self._stopping)
            self._refresh_board()
            if not self.parked:
                self.tracker.follow()

    def _refresh_board(self) -> None:
        self._station.board.note_idle(in_fault=self.fault is not None)

    def _latch(self, error: GpialignError) -> None:
        self._station.instrument.dm.flatten_soon()
        self.tracker.stop("a fault")
        if self.fault is None:
            self.fault = explain(error) | {"time": utc_now()}
            self._station.telemetry.event("error", f"fault: {error}", code=error.code)
