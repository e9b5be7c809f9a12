"""The daemon as it is now. All of it comes from memory, so no device or disk can hold it up."""

from typing import Any, Literal

from gpialignd.alignment.advice import ADVICE
from gpialignd.alignment.recipes.catalogue import recipe_of, shown_sequences
from gpialignd.alignment.results import ROTATION_KEYS
from gpialignd.alignment.validity.evidence import Latest
from gpialignd.alignment.validity.memory import OutOfPlace
from gpialignd.alignment.validity.standing import Standing
from gpialignd.records import Failure, Record, SparseRecord
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.contrast_watch import contrast_warnings
from gpialignd.supervisor.job import Job
from gpialignd.supervisor.lease import Control, Lease
from gpialignd.supervisor.live_view import View
from gpialignd.supervisor.stages import Stage
from gpialignd.supervisor.supervisor import Supervisor


class Health(Record):
    level: Literal["good", "warning", "bad"]
    reasons: list[str]


class MirrorStatus(Record):
    poked: bool


class RunSummary(Record):
    run_id: str
    command: str
    sequence: str | None
    mode: str
    requester: str
    state: str
    progress: str | None
    args: dict[str, Any]
    pause_requested: bool
    stage: Stage | None


class Status(Record):
    state: str
    simulated: bool
    mode: str
    dm: MirrorStatus
    run: RunSummary | None
    queue: list[RunSummary]
    fault: Failure | None
    health: Health
    control: Control | None
    tracking: str | None
    interrupted: str | None
    out_of_place: list[OutOfPlace]
    assumed: list[str]
    live_view: View | None
    needs_commissioning: bool


class AlignmentStatus(SparseRecord):
    absent_when_none = ROTATION_KEYS

    name: str
    sequence: str
    state: str
    why: str | None
    tracked: bool
    unit: str
    tolerance: float
    residual: float | None = None
    sigma: float | None = None
    rotation_tolerance_deg: float | None = None
    rotation_deg: float | None = None
    rotation_sigma_deg: float | None = None
    measured_at: str | None = None
    run_id: str | None = None


class StatusReport:
    def __init__(self, daemon: DaemonContext, supervisor: Supervisor, lease: Lease) -> None:
        self._daemon = daemon
        self._bench = bench = daemon.bench
        self._supervisor = supervisor
        self._lease = lease
        self._sequences = shown_sequences(bench.settings)

    def status(self) -> Status:
        supervisor = self._supervisor
        runs = [_summary(job) for job in supervisor.queue.jobs]
        state: str = supervisor.condition
        if runs:
            state = "paused" if runs[0].state == "paused" else "running"
        return Status(
            state=state,
            simulated=self._daemon.simulated,
            mode=self._bench.memory.mode,
            dm=MirrorStatus(poked=self._bench.instrument.dm.poked),
            run=runs[0] if runs else None,
            queue=runs[1:],
            fault=supervisor.fault,
            health=self.health(),
            control=self._lease.current(),
            tracking=supervisor.tracker.mode,
            interrupted=supervisor.interrupted,
            out_of_place=supervisor.out_of_place,
            assumed=self._daemon.in_force.assumed,
            live_view=supervisor.live_view.view,
            needs_commissioning=self._daemon.in_force.is_lacking,
        )

    def health(self) -> Health:
        supervisor, instrument = self._supervisor, self._bench.instrument
        bad, view = [], supervisor.live_view.view
        if fault := supervisor.fault:
            bad.append(f"{fault.message}. {fault.advice}")
            if instrument.dm.poked:
                bad.append("the DM may not be flat; the daemon keeps trying to flatten it")
        warnings = [
            *self._daemon.archive.troubles,
            *(f"{name}: {it.why}" for name, it in supervisor.standings().items() if it.warns),
            *self._unfinished_work(),
            *self._daemon.in_force.warnings,
            *supervisor.unknown_positions,
            *(poor if (poor := contrast_warnings(self._bench)) and supervisor.is_aligned() else ()),
            *instrument.spares_down,
            *(gauge.trouble for gauge in instrument.gauges.values()),
            *self._bench.weather.troubles,
            *supervisor.tracker.troubles,
            "the live view is poking the DM" if view and view.poked else None,
        ]
        reasons = [*bad, *filter(None, warnings)]
        return Health(level="bad" if bad else "warning" if reasons else "good", reasons=reasons)

    def alignments(self) -> list[AlignmentStatus]:
        known = self._bench.memory.known
        return [
            self._row(name, known.latest.get(name) or Latest(), verdict)
            for name, verdict in self._supervisor.standings(known).items()
        ]

    def _row(self, name: str, latest: Latest, verdict: Standing) -> AlignmentStatus:
        sequence = self._sequences[name]
        settings = self._bench.settings.sequences[sequence]
        row = AlignmentStatus(
            name=name,
            sequence=sequence,
            state=verdict.state,
            why=verdict.why,
            tracked=verdict.tracked,
            unit=recipe_of(self._bench.settings, sequence).unit,
            tolerance=settings.tolerance,
            rotation_tolerance_deg=settings.rotation_tolerance_deg,
        )
        if failure := latest.failure:
            return row.changed(measured_at=failure.time, run_id=failure.run_id)
        if seen := latest.observation:
            keys = ("residual", "sigma", "rotation_deg", "rotation_sigma_deg")
            reading = {key: getattr(seen, key) for key in keys}
            return row.changed(**reading, measured_at=seen.time.utc, run_id=seen.run_id)
        return row

    def _unfinished_work(self) -> list[str]:
        warnings = []
        if run_id := self._supervisor.interrupted:
            warnings.append(f"run {run_id} was interrupted. {ADVICE['interrupted']}")
        if displaced := self._supervisor.out_of_place:
            warnings.append(f"out of place until put-back: {'; '.join(map(str, displaced))}")
        return warnings


def _summary(job: Job) -> RunSummary:
    return RunSummary(**dict(job.run), pause_requested=job.pause_requested, stage=job.clock.stage)
