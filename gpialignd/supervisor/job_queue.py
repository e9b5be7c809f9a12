"""The jobs that have been accepted: the one under way, and those that wait their turn."""

import threading
from collections import deque
from collections.abc import Iterable

from gpialignd.alignment.control.bench import Bench
from gpialignd.archive.runs import Run
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted
from gpialignd.protocol.commands import InMode, checked_name
from gpialignd.supervisor.job import Job

_RECENT_JOBS = 100
"""Their outcomes can be fetched whatever state the archive is in."""


class JobQueue:
    def __init__(self) -> None:
        self.running: Job | None = None
        self._jobs: tuple[Job, ...] = ()
        """Replaced whole, so reading it needs no lock."""
        self._recent: deque[Job] = deque(maxlen=_RECENT_JOBS)
        self._is_closed = self._is_woken = False
        self._changed = threading.Condition()

    @property
    def jobs(self) -> list[Job]:
        """The current job, then those that wait."""
        return [job for job in self._jobs if not job.ended.done()]

    def mode_of(self, command: InMode, bench: Bench) -> str:
        """Unless it names one, the mode that the bench will be in after these jobs."""
        coming = [job.work.mode for job in self.jobs if job.run.command == "set_mode"]
        mode = command.mode or (coming[-1] if coming else bench.memory.mode)
        return checked_name(mode, bench.settings.modes, "mode")

    def find(self, run_id: str) -> Job | None:
        with self._changed:
            return next((job for job in (*self._jobs, *self._recent) if job.run_id == run_id), None)

    def runs(self) -> dict[str, Run]:
        """By id. These are newer than the archive's word."""
        with self._changed:
            return {job.run_id: job.run for job in (*self._recent, *self._jobs)}

    def add(self, job: Job, unless: Iterable[Abort]) -> None:
        """An abort is signalled before it sweeps the queue, so no job can slip in behind it."""
        with self._changed:
            if (abort := next((each for each in unless if each.requested), None)) is None:
                self._jobs += (job,)
                self._changed.notify()
                return
            self._recent.append(job)
        job.end(Aborted(abort.signal.result()))

    def take(self, patience_s: float) -> Job | None:
        """Put the last job away, and begin the next, if one comes in time."""
        with self._changed:
            if self.running:
                self._remove([self.running])
            self._changed.wait_for(
                lambda: self._jobs or self._is_closed or self._is_woken, patience_s
            )
            self._is_woken = False
            self.running = next(iter(self._jobs), None)
            return self.running

    def abort(self, reason: str, only: Job | None) -> list[Job]:
        """Returns those that had not begun. They have left the queue, and must be ended."""
        with self._changed:
            jobs = [job for job in self._jobs if only in (None, job)]
            for job in jobs:
                job.abort.request(reason)
            waiting = [job for job in jobs if job is not self.running]
            self._remove(waiting)
            return waiting

    def wake(self) -> None:
        """End the wait in ``take``, as there is other work."""
        with self._changed:
            self._is_woken = True
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()

    def _remove(self, jobs: list[Job]) -> None:
        self._recent += jobs
        self._jobs = tuple(job for job in self._jobs if job not in jobs)
        if self.running in jobs:
            self.running = None
