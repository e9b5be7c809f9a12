"""Following the drift models while the daemon is idle."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.open_loop import check_set_point
from gpialignd.alignment.control.stored_responses import stored_response
from gpialignd.alignment.drift.tracking import plan_step
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.recipes.catalogue import alignment_of
from gpialignd.alignment.results import AlignmentResult, MoveStep, Step
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.evidence import Observation, SetPoint
from gpialignd.archive.drift_fits import DriftFit
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, DeviceFault, GpialignError, Refused
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.drift_fitting import points_of_alignment, stored_fits, why_poor

_STEP_PATIENCE_S = 2.0


@dataclass(frozen=True)
class _Session:
    mode: str
    stop: Abort


class Tracker:
    """Also the listener to its own moves, which go to the event log."""

    def __init__(self, daemon: DaemonContext) -> None:
        self._daemon = daemon
        self._bench = daemon.bench
        self._session: _Session | None = None
        self._moving: tuple[_Session, Abort] | None = None
        """The step that has set off, if any, and what would abort it."""
        self._followed: frozenset[str] = frozenset()
        self._holds: dict[str, str] = {}
        """By sequence, why it holds still."""
        self._switching = threading.Lock()
        self._stepping = threading.Lock()

    @property
    def mode(self) -> str | None:
        """The mode being tracked, or None once it is off and its last step has ended."""
        session, moving = self._session, self._moving
        if session is None and moving is not None and not moving[1].requested:
            session = moving[0]
        return session.mode if session else None

    @property
    def troubles(self) -> list[str]:
        holds = self._holds.values() if self._session else ()
        return [f"tracking is holding still: {why}" for why in dict.fromkeys(holds)]

    def is_following(self, alignment: str) -> bool:
        return self._session is not None and alignment in self._followed

    def check(self, mode: str) -> list[str]:
        """The sequences that tracking would follow, if it can start."""
        fits, stale = stored_fits(self._daemon, mode)
        if not fits:
            why = "".join(f" That of {name} no longer holds: {it}." for name, it in stale.items())
            raise Refused(f"mode {mode} has no drift models; fit them first.{why}", code="no_model")
        refusals = []
        for fit in fits:
            self._check_error(fit)
            try:
                self._latest_set_point(fit)
            except Refused as refusal:
                refusals.append(refusal)
        if len(refusals) == len(fits):
            raise refusals[0]
        return [fit.sequence for fit in fits]

    def start(self, mode: str, voided_by: Abort) -> None:
        if self._session is None or self._session.mode != mode:
            self.stop(f"mode {mode} is tracked instead")
            with self._switching:
                voided_by.check()
                self._followed, self._holds = frozenset(), {}
                self._session = _Session(mode, Abort())
            self._daemon.telemetry.event("info", f"tracking mode {mode}")

    def stop(self, why: str) -> None:
        """No further step begins. One under way still reaches its target, unless it is aborted."""
        with self._switching:
            session, self._session = self._session, None
            if session is not None:
                session.stop.request(why)
        if session is not None:
            self._daemon.telemetry.event("warning", f"tracking is off: {why}")

    def wait_for_the_step(self) -> None:
        if self._stepping.acquire(timeout=_STEP_PATIENCE_S):
            self._stepping.release()

    def fall_behind(self) -> None:
        """While a job has the devices, the weather goes on and tracking does not."""
        self._followed = frozenset()

    def follow(self, abort: Abort, must_yield: Callable[[], bool]) -> None:
        """One step for each model, from fresh readbacks. What cannot be trusted holds still."""
        if (session := self._session) is None:
            return
        fits, stale = stored_fits(self._daemon, session.mode)
        for sequence, why in stale.items():
            self._hold(sequence, f"the model of {sequence} no longer holds: {why}")
        for fit in fits:
            if must_yield():
                return
            try:
                with self._stepping:
                    self._step(fit, session, abort)
            except (Aborted, DeviceFault):
                raise
            except GpialignError as refusal:
                self._hold(fit.sequence, str(refusal))
            else:
                self._holds = {
                    name: why for name, why in self._holds.items() if name != fit.sequence
                }

    def progress(self, message: str) -> None:
        """Tracking moves are too brief to need any."""

    def stage(self, number: int, count: int, title: str) -> None:
        """Nor have they any stages."""

    def step(self, step: Step, frames: Frames | None = None) -> None:
        if isinstance(step, MoveStep) and step.to != step.start:
            message = f"tracking moved {step.corrector} for {step.sequence}"
            self._daemon.telemetry.event("info", message, **step.to)

    def alignment(self, result: AlignmentResult, observation: Observation | None) -> None:
        """Tracking measures nothing."""

    def checkpoint(self) -> bool:
        return False

    def _step(self, fit: DriftFit, session: _Session, abort: Abort) -> None:
        self._check_error(fit)
        recent = self._daemon.archive.set_points.recent(fit.mode, fit.corrector)
        withdrawn = {point.run_id for point in recent if point.withdrawn}
        bench, anchor = self._bench, self._latest_set_point(fit)
        step = plan_step(
            fit.sequence,
            fit.model,
            anchor,
            withdrawn,
            latest=bench.memory.latest(alignment_of(bench.settings, fit.sequence)),
            response=stored_response(bench, anchor.mode, fit.sequence),
            now=bench.now(),
            believed=bench.weather.believed,
        )
        if step.target is not None:
            if not step.keeps_up:
                self._note_followed(fit.sequence, False)
            self._move(fit, step.target, session, abort)
            self._bench.instrument.read_mechanisms(session.stop)  # The next step needs them fresh.
        self._note_followed(fit.sequence, step.keeps_up)

    def _move(self, fit: DriftFit, target: Vector, session: _Session, abort: Abort) -> None:
        """Once it has set off only an abort stops it, or an axis would be left at its run-up."""

        def set_off() -> None:
            with self._switching:
                session.stop.check()
                self._moving = session, abort

        context = Context(self._bench, fit.mode, abort, self)
        corrector = Corrector(context, fit.corrector, fit.sequence)
        try:
            corrector.move_to(target, "tracking", last_check=set_off)
        finally:
            self._moving = None
        corrector.stay()

    def _latest_set_point(self, fit: DriftFit) -> SetPoint:
        recent = self._daemon.archive.set_points.recent(fit.mode, fit.corrector)
        if not (points := points_of_alignment(self._bench.settings, recent, fit.sequence)):
            raise Refused(f"{fit.sequence} has no set point; align it", code="no_set_point")
        check_set_point(points[0], self._bench.now(), Scope.EVERYTHING)
        if any(outlier.run_id == points[0].run_id for outlier in fit.model.outliers):
            message = f"the latest set point of {fit.sequence} is an outlier; align it again"
            raise Refused(message, code="stale_set_point")
        return points[0]

    def _check_error(self, fit: DriftFit) -> None:
        if why := why_poor(fit, self._bench.settings):
            raise Refused(why, code="poor_model")

    def _hold(self, sequence: str, why: str) -> None:
        self._note_followed(sequence, False)
        if sequence not in self._holds and why not in self._holds.values():
            self._daemon.telemetry.event("warning", f"tracking is holding still: {why}")
        self._holds = self._holds | {sequence: why}

    def _note_followed(self, sequence: str, is_followed: bool) -> None:
        alignment = {alignment_of(self._bench.settings, sequence)}
        self._followed = self._followed | alignment if is_followed else self._followed - alignment
