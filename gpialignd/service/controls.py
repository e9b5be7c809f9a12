"""Commands that take effect at once, with no place in the queue."""

from collections.abc import Sequence
from functools import partial

from gpialignd.devices.interfaces import SimulatedBackend
from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.protocol.wire import BadRequest, utc_text
from gpialignd.service.job import Job
from gpialignd.service.lease import Lease
from gpialignd.service.plan import Plan, known, mode_of
from gpialignd.service.runner import Runner
from gpialignd.service.station import Station

ANONYMOUS = "anonymous"


class Controls:
    """Each public method is named after its command, and is told who sent it."""

    def __init__(
        self, station: Station, runner: Runner, lease: Lease, simulators: Sequence[SimulatedBackend]
    ) -> None:
        self._station = station
        self._runner = runner
        self._lease = lease
        self._simulators = simulators

    def abort(self, command: commands.Abort, requester: str) -> Plan:
        jobs = [job for job in self._runner.jobs if command.run_id in (None, job.run_id)]
        result = {"aborted": [job.run_id for job in jobs]}
        if command.run_id and not jobs:
            if not self._runner.find(command.run_id):
                self._station.archive.runs.get(command.run_id)
            return Plan(result, lambda: None)
        only = jobs[0] if command.run_id else None
        return Plan(result, partial(self._runner.abort, f"stopped by {requester}", only))

    def pause(self, command: commands.Pause, requester: str) -> Plan:
        job = self._current_sequence()
        return Plan({"run_id": job.run_id}, partial(setattr, job, "pause_requested", True))

    def resume(self, command: commands.Resume, requester: str) -> Plan:
        job = self._current_sequence()
        return Plan({"run_id": job.run_id}, partial(setattr, job, "pause_requested", False))

    def take_control(self, command: commands.TakeControl, requester: str) -> Plan:
        if requester == ANONYMOUS:
            raise BadRequest("to take control, give your name as the request's client")
        terms = self._lease.terms(requester, command.duration_s)

        def grant() -> None:
            if not self._lease.current():
                self._station.telemetry.event("info", f"{requester} took control")
            self._lease.grant(terms, command.duration_s)

        return Plan(terms, grant)

    def release_control(self, command: commands.ReleaseControl, requester: str) -> Plan:
        def release() -> None:
            if self._lease.current():
                self._station.telemetry.event("info", f"{requester} released control")
            self._lease.release()

        return Plan({}, release)

    def roll_back(self, command: commands.RollBack, requester: str) -> Plan:
        station, mode = self._station, mode_of(command, self._station)
        corrector = known(command.corrector, station.settings.correctors, "corrector")
        if self._runner.tracker.mode == mode:
            message = "tracking would move to the earlier set point at once; switch it off first"
            raise Refused(message, code="tracking")
        current, previous = station.archive.set_points.current_and_previous(mode, corrector)

        def withdraw() -> None:
            station.archive.set_points.withdraw(current)
            message = f"{requester} rolled {corrector} back to its set point of {previous['time']}"
            station.telemetry.event("info", message, mode=mode)

        return Plan({"withdrawn": current, "current": previous}, withdraw, once=True)

    def fit_drift(self, command: commands.FitDrift, requester: str) -> Plan:
        tracker, mode = self._runner.tracker, mode_of(command, self._station)
        models, refused = tracker.fit(mode, utc_text(command.since) if command.since else "")
        result = {"mode": mode, "models": models, "refused": refused}
        return Plan(result, partial(tracker.save, models))

    def track(self, command: commands.Track, requester: str) -> Plan:
        tracker, mode = self._runner.tracker, mode_of(command, self._station)
        if not command.on:
            return Plan({"on": False}, partial(tracker.stop, f"switched off by {requester}"))
        self._runner.check_condition(("idle",))
        result = {"on": True, "mode": mode, "sequences": tracker.check(mode)}
        return Plan(result, partial(tracker.start, mode), once=True)

    def simulate(self, command: commands.Simulate, requester: str) -> Plan:
        if not self._simulators:
            raise Refused("this bench is not simulated")
        truth: dict[str, object] = {}
        return Plan(truth, lambda: truth.update(self._simulators[0].control(command.request)))

    def _current_sequence(self) -> Job:
        jobs = self._runner.jobs
        if not jobs or jobs[0].record["sequence"] is None:
            raise Refused("no sequence is running", code="not_running")
        return jobs[0]
