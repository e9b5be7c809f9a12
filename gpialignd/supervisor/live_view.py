"""A camera that is shown frame after frame while the daemon has nothing else to do."""

import math
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from gpialignd.alignment.acquisition.frames import middle
from gpialignd.alignment.acquisition.session import Session
from gpialignd.alignment.acquisition.snapshots import Viewfinder
from gpialignd.devices.abort import Abort
from gpialignd.errors import Refused
from gpialignd.protocol.wire import utc_text
from gpialignd.records import Record
from gpialignd.supervisor.context import DaemonContext

UNWATCHED_S = 3.0
"""A view that has not been renewed for this long has nobody watching it."""
_LEAST_INTERVAL_S = 0.1
_MOST_BYTES_PER_S = 20e6


class View(Record):
    camera: str
    exposure_s: float
    poked: bool


@dataclass
class _Session:
    view: View
    renewed_s: float
    stop: Abort


class LiveView:
    """Any thread may switch it. Only the supervisor's takes the frames."""

    def __init__(self, daemon: DaemonContext) -> None:
        self._daemon = daemon
        self._session: _Session | None = None
        self._exposing = Abort()
        self._due_s = 0.0

    @property
    def view(self) -> View | None:
        session = self._live_session()
        return session.view if session else None

    @property
    def wait_s(self) -> float:
        """Until the next frame is due."""
        return max(0.0, self._due_s - time.monotonic()) if self.view else math.inf

    def start(self, view: View, voided_by: Abort) -> None:
        """The next abort of everything ends it, even one that has only just been asked for."""
        voided_by.check()
        self._session, self._due_s = _Session(view, time.monotonic(), voided_by), 0.0
        self.give_way()

    def renew(self) -> None:
        """It never starts one, so that a page cannot undo an abort."""
        if session := self._live_session():
            session.renewed_s = time.monotonic()

    def stop(self) -> None:
        self._session = None
        self.give_way()

    def give_way(self) -> None:
        self._exposing.request("the live view gave way")

    def give_way_if_unwatched(self) -> None:
        if self.view is None:
            self.give_way()

    def prepare(self) -> Abort:
        """Whatever is asked for after this ends the next frame."""
        self._exposing = Abort()
        return self._exposing

    def show(self, abort: Abort) -> None:
        if (view := self.view) is None:
            return
        bench, began_s = self._daemon.bench, time.monotonic()
        finder = Viewfinder(Session(bench, abort), view.camera, view.exposure_s)
        seen = finder.look()
        age_s = max(0.0, time.monotonic() - seen.started_s - view.exposure_s)
        exposed_at = utc_text(datetime.now(UTC) - timedelta(seconds=age_s))
        pictures = {name: middle(image) for name, image in seen.frames.images.items()}
        if view.poked and not bench.instrument.dm.poked:  # An engineer's poke is left alone.
            self.give_way_if_unwatched()
            try:
                pictures["poked"] = finder.poked_less_flat(seen)
            except Refused as refusal:
                self.stop()
                self._daemon.telemetry.event("warning", f"the live view stopped: {refusal}")
            pictures.pop("phase", None)
        about = dict(view) | {
            "peak": seen.peak,
            "saturated_share": seen.saturated_share,
            "exposed_at": exposed_at,
        }
        for name, image in pictures.items():
            self._daemon.telemetry.publish("live", about | {"view": name}, image)
        sent_bytes = sum(image.nbytes for image in pictures.values())
        self._due_s = began_s + max(_LEAST_INTERVAL_S, sent_bytes / _MOST_BYTES_PER_S)

    def _live_session(self) -> _Session | None:
        session = self._session
        if session is None or session.stop.requested:
            return None
        return session if time.monotonic() < session.renewed_s + UNWATCHED_S else None
