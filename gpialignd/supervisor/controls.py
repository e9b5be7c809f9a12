"""Commands that change something without a place in the queue, and those that join it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from gpialignd.devices.abort import Abort
from gpialignd.devices.interfaces import SimulatedBackend
from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.protocol.commands import checked_name
from gpialignd.protocol.wire import BadRequest, utc_text
from gpialignd.supervisor import drift_fitting
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.job import Job, Work
from gpialignd.supervisor.lease import Lease
from gpialignd.supervisor.live_view import View
from gpialignd.supervisor.plan import Plan
from gpialignd.supervisor.supervisor import Supervisor

ANONYMOUS = "anonymous"


@dataclass(frozen=True)
class Origin:
    """Who sent a request, and the abort that voids it if it has not been carried out by then."""

    requester: str
    voided_by: Abort


class Controls:
    """Each public method but ``plan_job`` is named after its command."""

    def __init__(
        self,
        daemon: DaemonContext,
        supervisor: Supervisor,
        lease: Lease,
        simulators: Sequence[SimulatedBackend],
    ) -> None:
        self._daemon = daemon
        self._supervisor = supervisor
        self._lease = lease
        self._simulators = simulators

    def plan_job(
        self, make_work: Callable[[Any], Work], command: commands.Command, origin: Origin
    ) -> Plan:
        work = make_work(command)
        self._supervisor.check(command.name)
        job = Job(self._daemon, command, work, origin.requester)
        submit = partial(self._supervisor.submit, job, origin.voided_by)
        queued = self._daemon.archive.runs.write_for(job.run)
        return Plan({"run_id": job.run_id}, submit, once=True, along=(queued,))

    def abort(self, command: commands.Abort, origin: Origin) -> Plan:
        jobs = [job for job in self._supervisor.queue.jobs if command.run_id in (None, job.run_id)]
        result = {"aborted": [job.run_id for job in jobs]}
        if command.run_id and not jobs:
            return Plan(result, lambda: None)
        only = jobs[0] if command.run_id else None
        return Plan(result, partial(self._supervisor.abort, f"stopped by {origin.requester}", only))

    def pause(self, command: commands.Pause, origin: Origin) -> Plan:
        job = self._current_sequence()
        return Plan({"run_id": job.run_id}, partial(setattr, job, "pause_requested", True))

    def resume(self, command: commands.Resume, origin: Origin) -> Plan:
        job = self._current_sequence()
        return Plan({"run_id": job.run_id}, partial(setattr, job, "pause_requested", False))

    def take_control(self, command: commands.TakeControl, origin: Origin) -> Plan:
        if origin.requester == ANONYMOUS:
            raise BadRequest("to take control, give your name as the request's client")
        terms = self._lease.terms(origin.requester, command.duration_s)

        def grant() -> None:
            if not self._lease.current():
                self._daemon.telemetry.event("info", f"{terms.owner} took control")
            self._lease.grant(terms)

        return Plan({"owner": terms.owner, "expires_at": terms.expires_at}, grant)

    def release_control(self, command: commands.ReleaseControl, origin: Origin) -> Plan:
        def release() -> None:
            if self._lease.current():
                self._daemon.telemetry.event("info", f"{origin.requester} released control")
            self._lease.release()

        return Plan({}, release)

    def roll_back(self, command: commands.RollBack, origin: Origin) -> Plan:
        bench, archive = self._daemon.bench, self._daemon.archive
        mode = self._supervisor.queue.mode_of(command, self._daemon.bench)
        corrector = checked_name(command.corrector, bench.settings.correctors, "corrector")
        if self._supervisor.tracker.mode == mode:
            message = "tracking would move to the earlier set point at once; switch it off first"
            raise Refused(message, code="tracking")
        current, previous = archive.set_points.current_and_previous(mode, corrector)
        if any(job.run_id == current.run_id for job in self._supervisor.queue.jobs):
            raise Refused("the run that stored that set point is still under way", code="busy")

        def withdraw() -> None:
            archive.set_points.withdraw(mode, corrector, current.run_id)
            archive.database.flush()
            message = f"rolled {corrector} back to its set point of {previous.time}"
            self._daemon.telemetry.event("info", f"{origin.requester} {message}", mode=mode)

        return Plan({"withdrawn": current, "current": previous}, withdraw, once=True)

    def fit_drift(self, command: commands.FitDrift, origin: Origin) -> Plan:
        mode = self._supervisor.queue.mode_of(command, self._daemon.bench)
        since = utc_text(command.since) if command.since else ""
        fits, refused = drift_fitting.fit_mode(self._daemon, mode, since)

        def store() -> None:
            drift_fitting.store_fits(self._daemon, fits)
            self._daemon.archive.database.flush()

        poor = drift_fitting.poor_fits(fits, self._daemon.bench.settings)
        return Plan({"mode": mode, "models": fits, "refused": refused, "poor": poor}, store)

    def track(self, command: commands.Track, origin: Origin) -> Plan:
        tracker, mode = (
            self._supervisor.tracker,
            self._supervisor.queue.mode_of(command, self._daemon.bench),
        )

        def switch_off() -> None:
            tracker.stop(f"switched off by {origin.requester}")
            tracker.wait_for_the_step()

        def switch_on() -> None:
            tracker.start(mode, origin.voided_by)
            try:  # A fault or a park may have come while the request was being recorded.
                self._supervisor.check_condition(command.name)
            except Refused as refusal:
                tracker.stop(str(refusal))
                raise

        if not command.on:
            return Plan({"on": False}, switch_off)
        self._supervisor.check_condition(command.name)
        result = {"on": True, "mode": mode, "sequences": tracker.check(mode)}
        return Plan(result, switch_on, once=True)

    def live_view(self, command: commands.LiveView, origin: Origin) -> Plan:
        supervisor, cameras = self._supervisor, self._daemon.bench.instrument.cameras
        if command.camera is None:
            return Plan({"on": False}, supervisor.live_view.stop)
        cameras[checked_name(command.camera, cameras, "camera")].check(command.exposure_s)
        supervisor.check_condition(command.name)
        view = View(**dict(command))
        return Plan({"on": True}, partial(supervisor.start_live_view, view, origin.voided_by))

    def renew_live_view(self, command: commands.RenewLiveView, origin: Origin) -> Plan:
        live_view = self._supervisor.live_view
        return Plan({"on": live_view.view is not None}, live_view.renew)

    def simulate(self, command: commands.Simulate, origin: Origin) -> Plan:
        if not self._simulators:
            raise Refused("this bench is not simulated")
        truth: dict[str, object] = {}
        return Plan(truth, lambda: truth.update(self._simulators[0].control(command.request)))

    def _current_sequence(self) -> Job:
        jobs = self._supervisor.queue.jobs
        if not jobs or (jobs[0].run.sequence is None and jobs[0].run.command != "commission"):
            raise Refused("no sequence is running", code="not_running")
        return jobs[0]
