"""One accepted command that uses devices, from its acceptance to its one final outcome."""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import structlog

from gpialignd.alignment.advice import explain
from gpialignd.alignment.context import Context
from gpialignd.alignment.evidence import Observation, SetPoint
from gpialignd.alignment.findings import Finding, as_configuration
from gpialignd.alignment.recipe import Frames
from gpialignd.alignment.results import AlignmentResult, FrameStep, Step
from gpialignd.archive.database import DISK_PATIENCE_S
from gpialignd.archive.runs import Run
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, GpialignError
from gpialignd.protocol.commands import Command
from gpialignd.protocol.wire import run_title, utc_now
from gpialignd.supervisor.context import DaemonContext

_PAUSE_POLL_S = 0.02

log = structlog.get_logger()


@dataclass(frozen=True)
class Work:
    """What a command does once its turn comes."""

    action: Callable[[Context], None]
    mode: str
    stores_set_points: bool = False


class Job:
    """Also the loop's listener. ``run`` is replaced and never changed, for other threads."""

    def __init__(self, daemon: DaemonContext, command: Command, work: Work, requester: str) -> None:
        self.run_id = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(3)}"
        self.work = work
        self.abort = Abort()
        self.pause_requested = False
        self.while_paused: Callable[[], None] = lambda: None
        self.ended: Future[Run] = Future()
        self.run = Run(
            run_id=self.run_id,
            command=command.name,
            sequence=getattr(command, "sequence", None),
            args=command.model_dump(mode="json"),
            mode=work.mode,
            requester=requester,
            simulated=daemon.simulated,
            submitted_at=utc_now(),
        )
        self._daemon = daemon
        self._outcome: Run | None = None
        self._lock = threading.RLock()

    @property
    def title(self) -> str:
        return run_title(dict(self.run))

    def update(self, **changes: Any) -> None:
        """Archive and announce a change, unless the job has ended."""
        with self._lock:
            if self._outcome is None:
                self.run = self.run.changed(**changes)
                self._daemon.archive.runs.save(self.run)
                self._daemon.telemetry.publish("run", self.run)

    def end(self, error: GpialignError | None) -> None:
        """The first call decides, and none waits. ``ended`` is set once the outcome is on disk."""
        state = "aborted" if isinstance(error, Aborted) else "failed" if error else "succeeded"
        with self._lock:
            if self._outcome is not None:
                return
            self._outcome = self.run.changed(
                state=state, finished_at=utc_now(), progress=None, error=error and explain(error)
            )
        saved = self._daemon.archive.runs.save(self._outcome)
        # A disk that hangs must not keep the outcome from those who wait for it.
        anyway = threading.Timer(DISK_PATIENCE_S, self._announce_outcome)
        anyway.daemon = True
        anyway.start()
        self.ended.add_done_callback(lambda _: anyway.cancel())
        saved.add_done_callback(lambda _: self._announce_outcome())

    def progress(self, message: str) -> None:
        self._note(progress=message)
        self._daemon.telemetry.publish("progress", {"run_id": self.run_id, "message": message})

    def step(self, step: Step, frames: Frames | None = None) -> None:
        number = self.run.step_count + 1
        try:
            self._report_step(step.changed(step=number, time=utc_now()), frames)
        except Exception:
            log.error("a step could not be reported", run_id=self.run_id, exc_info=True)
        self._note(step_count=number)

    def alignment(self, result: AlignmentResult, observation: Observation | None) -> None:
        """A later check of an alignment takes the place of its earlier result, unless aborted."""
        by_name = {each.name: each for each in self.run.alignments}
        if result.state != "aborted" or result.name not in by_name:
            by_name[result.name] = result
        if self.work.stores_set_points:
            self._store_set_point(result, observation)
            self._daemon.archive.database.flush()
        self.update(alignments=tuple(by_name.values()))

    def found(self, findings: Sequence[Finding]) -> None:
        self.update(findings=as_configuration(findings), finding_details=tuple(findings))

    def checkpoint(self) -> bool:
        self.abort.check()
        if not self.pause_requested:
            return False
        self.update(state="paused")
        try:
            while self.pause_requested and not self.abort.requested:
                self.while_paused()
                time.sleep(_PAUSE_POLL_S)
        finally:
            self.update(state="running")
        self.abort.check()
        return True

    def _note(self, **changes: Any) -> None:
        """A change that is not worth a write of its own."""
        with self._lock:
            if self._outcome is None:
                self.run = self.run.changed(**changes)

    def _store_set_point(self, result: AlignmentResult, seen: Observation | None) -> None:
        """At once, so that a kill later in the run cannot lose it."""
        set_points = self._daemon.archive.set_points
        if seen is not None:
            point = SetPoint(
                run_id=self.run_id,
                time=seen.time.utc,
                sequence=result.name,
                mode=result.mode,
                corrector=result.corrector,
                axes=seen.axes,
                evidence=seen.evidence,
                **dict(seen.conditions),
            )
            set_points.put(point)
        elif result.error and result.error.code in ("undone", "hold_lost"):
            set_points.withdraw(result.mode, result.corrector, self.run_id, result.name)

    def _announce_outcome(self) -> None:
        with self._lock:
            if (outcome := self._outcome) is None or self.run is outcome:
                return
            self.run = outcome
        telemetry, said = self._daemon.telemetry, f"{self.title} {outcome.state}"
        telemetry.publish("run", outcome)
        if (error := outcome.error) is None:
            telemetry.event("info", said, run_id=self.run_id)
        else:
            telemetry.event(
                "warning" if outcome.state == "aborted" else "error",
                f"{said}: {error.message}",
                run_id=self.run_id,
                code=error.code,
            )
        self.ended.set_result(outcome)

    def _report_step(self, step: Step, frames: Frames | None) -> None:
        archive, telemetry = self._daemon.archive, self._daemon.telemetry
        if frames is not None and isinstance(step, FrameStep):
            about = {"run_id": self.run_id, "step": step.step, "sensor": step.sensor}
            overlays = step.overlays or {}
            for view, image in frames.views().items():
                data = about | {"view": view, "overlay": overlays.get(view, [])}
                telemetry.publish("frame", data, image)
            step = step.changed(frames_stored=archive.frames.save(self.run_id, step, frames))
        archive.runs.save_step(self.run_id, step)
        telemetry.publish("step", step.model_dump() | {"run_id": self.run_id})
