"""One accepted command that uses devices, from its acceptance to its one final outcome."""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import structlog

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.advice import explain
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.results import AlignmentResult, ExposeStep, FrameStep, MeasureStep, Step
from gpialignd.alignment.validity.evidence import Observation, SetPoint
from gpialignd.alignment.validity.findings import Finding, as_configuration
from gpialignd.archive.database import DISK_PATIENCE_S
from gpialignd.archive.frame_header import Circumstances
from gpialignd.archive.runs import Run
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, GpialignError
from gpialignd.protocol.commands import Command, InMode
from gpialignd.protocol.wire import utc_now
from gpialignd.protocol.wording import moves_in_words, run_title
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.stages import StageClock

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
        self.is_for_the_current_mode = isinstance(command, InMode) and command.mode is None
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
        self._kind = self.title + " with contrast" * getattr(command, "contrast", False)
        self.clock = StageClock(daemon.bench.memory.known.stage_times_s.get(self._kind, ()))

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
        self.note(progress=message)
        self._daemon.telemetry.publish("progress", {"run_id": self.run_id, "message": message})

    def stage(self, number: int, count: int, title: str) -> None:
        self.clock.begin(number, count, title)

    def remember_its_times(self) -> None:
        memory = self._daemon.bench.memory
        if times_s := self.clock.times_s:
            memory.update(stage_times_s=memory.known.stage_times_s | {self._kind: times_s})

    def step(self, step: Step, frames: Frames | None = None) -> None:
        number = self.run.step_count + 1
        try:
            self._report_step(step.changed(step=number, time=utc_now()), frames)
        except Exception:
            log.error("a step could not be reported", run_id=self.run_id, exc_info=True)
        self.note(step_count=number)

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
        paused_s = time.monotonic()
        try:
            while self.pause_requested and not self.abort.requested:
                self.while_paused()
                time.sleep(_PAUSE_POLL_S)
        finally:
            self.clock.skip(time.monotonic() - paused_s)
            self.update(state="running")
        self.abort.check()
        return True

    def note(self, **changes: Any) -> None:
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
        moves = moves_in_words(outcome.model_dump(include={"moved"}).get("moved", {}))
        moves = f"; it moved {moves}" if moves else ""
        if (error := outcome.error) is None:
            telemetry.event("info", said + moves, run_id=self.run_id)
        else:
            telemetry.event(
                "warning" if outcome.state == "aborted" else "error",
                f"{said}: {error.message}{moves}",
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
            is_stored = archive.frames.save(self.run_id, step, frames, self._circumstances(step))
            step = step.changed(frames_stored=is_stored)
        archive.runs.save_step(self.run_id, step)
        telemetry.publish("step", step.model_dump() | {"run_id": self.run_id})

    def _circumstances(self, step: FrameStep) -> Circumstances:
        bench = self._daemon.bench
        selectors = {name: it.position for name, it in bench.instrument.selectors.items()}
        if isinstance(step, MeasureStep):  # Its last frame may have been a dark or a flood.
            selectors |= bench.settings.modes[self.run.mode].setup
            selectors |= bench.settings.measurement(step.measurement).setup
        elif isinstance(step, ExposeStep):
            selectors |= step.setup or {}
        axes = {name: (it.position, it.settings.unit) for name, it in bench.instrument.axes.items()}
        conditions = bench.weather.last_read
        return Circumstances(self.run.mode, selectors, axes, conditions, self.run.simulated)
