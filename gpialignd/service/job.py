"""One accepted command that uses devices, from its acceptance to its one final outcome."""

import secrets
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import structlog

from gpialignd.alignment.context import Context
from gpialignd.alignment.recipe import Frames
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, GpialignError
from gpialignd.protocol.commands import Command
from gpialignd.protocol.wire import run_title, utc_now
from gpialignd.service.advice import explain
from gpialignd.service.station import Station

_PAUSE_POLL_S = 0.02

log = structlog.get_logger()


@dataclass(frozen=True)
class Work:
    """What a command does once its turn comes, and when it may."""

    action: Callable[[Context], None]
    mode: str
    queues: bool = False
    """Otherwise it is refused while the daemon is busy: a late nudge would be a surprise."""
    allowed_in: tuple[str, ...] = ("idle",)
    updates_set_points: bool = False


class Job:
    """Also the loop's witness. ``record`` is replaced and never changed, for other threads."""

    def __init__(self, station: Station, command: Command, work: Work, requester: str) -> None:
        self.run_id = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(3)}"
        self.work = work
        self.abort = Abort()
        self.pause_requested = False
        self.ended: Future[dict[str, Any]] = Future()
        self.record: dict[str, Any] = {
            "run_id": self.run_id,
            "command": command.name,
            "sequence": getattr(command, "sequence", None),
            "args": command.model_dump(mode="json"),
            "mode": work.mode,
            "requester": requester,
            "simulated": station.simulated,
            "state": "queued",
            "submitted_at": utc_now(),
            **dict.fromkeys(("started_at", "finished_at", "progress", "error")),
            **dict.fromkeys(("temperature_c", "zenith_angle_deg")),
            "step_count": 0,
            "alignments": [],
        }
        self._station = station
        self._lock = threading.Lock()

    @property
    def title(self) -> str:
        return run_title(self.record)

    def update(self, **changes: Any) -> None:
        """Archive and announce a change, unless the job has ended."""
        with self._lock:
            if not self.ended.done():
                self.record = self.record | changes
                self._station.archive.runs.save(self.record)
                self._station.telemetry.publish("run", self.record)

    def end(self, error: GpialignError | None) -> None:
        """The first call decides. The outcome reaches the disk before anybody hears of it."""
        archive, telemetry = self._station.archive, self._station.telemetry
        state = "aborted" if isinstance(error, Aborted) else "failed" if error else "succeeded"
        outcome = {"state": state, "finished_at": utc_now(), "error": error and explain(error)}
        with self._lock:
            if self.ended.done():
                return
            record = self.record | outcome | {"progress": None}
            keep = self.work.updates_set_points
            archive.runs.save(record, *(archive.set_points.statements_for(record) if keep else ()))
            self.record = record
            telemetry.publish("run", record)
            if error is None:
                telemetry.event("info", f"{self.title} succeeded", run_id=self.run_id)
            else:
                telemetry.event(
                    "warning" if state == "aborted" else "error",
                    f"{self.title} {state}: {error}",
                    run_id=self.run_id,
                    code=error.code,
                )
            self.ended.set_result(record)

    def progress(self, message: str) -> None:
        self.record = self.record | {"progress": message}
        self._station.telemetry.publish("progress", {"run_id": self.run_id, "message": message})

    def step(self, record: Mapping[str, Any], frames: Frames | None = None) -> None:
        number = self.record["step_count"] + 1
        try:
            self._report_step({**record, "step": number, "time": utc_now()}, frames)
        except Exception:
            log.error("a step could not be reported", run_id=self.run_id, exc_info=True)
        self.record = self.record | {"step_count": number}

    def alignment(self, result: Mapping[str, Any]) -> None:
        """A later check of an alignment takes the place of its earlier result, unless aborted."""
        by_name = {each["name"]: each for each in self.record["alignments"]}
        if result["state"] != "aborted" or result["name"] not in by_name:
            by_name[result["name"]] = result
        self.update(alignments=list(by_name.values()))
        self._station.board.record(self.run_id, result)

    def checkpoint(self) -> bool:
        self.abort.check()
        if not self.pause_requested:
            return False
        self.update(state="paused")
        while self.pause_requested and not self.abort.requested:
            self._station.instrument.pulse.beat()
            time.sleep(_PAUSE_POLL_S)
        self.update(state="running")
        self.abort.check()
        return True

    def _report_step(self, step: dict[str, Any], frames: Frames | None) -> None:
        station = self._station
        if frames is not None:
            about = {"run_id": self.run_id, "step": step["step"], "sensor": step["sensor"]}
            for view, image in frames.views().items():
                overlay = step.get("overlays", {}).get(view, [])
                station.telemetry.publish(
                    "frame", about | {"view": view, "overlay": overlay}, image
                )
            step["frames_stored"] = station.archive.frames.save(self.run_id, step, frames)
        station.archive.runs.save_step(self.run_id, step)
        station.telemetry.publish("step", step | {"run_id": self.run_id})
        station.board.refresh()
