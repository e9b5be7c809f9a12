"""The record of every run and of its steps."""

from concurrent.futures import Future
from typing import Any, Literal, NamedTuple

from pydantic import ConfigDict, Field

from gpialignd.alignment.results import STEP, AlignmentResult, Step
from gpialignd.alignment.validity.contrast_records import Contrast
from gpialignd.alignment.validity.dependencies import Configurations
from gpialignd.alignment.validity.findings import Finding
from gpialignd.archive.database import Database
from gpialignd.archive.tables import UNFINISHED, Write, to_json
from gpialignd.errors import GpialignError
from gpialignd.protocol.wire import utc_now
from gpialignd.records import Failure, Record, SparseRecord

RunState = Literal["queued", "running", "paused", "succeeded", "failed", "aborted", "interrupted"]

_PRUNED_AT_ONCE = 100


class NetMove(Record):
    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True)

    start: float | str | None = Field(alias="from")
    to: float | str | None
    unit: str = ""


class Run(SparseRecord):
    absent_when_none = ("findings", "finding_details", "contrast", "moved", "not_applied")

    run_id: str
    command: str
    sequence: str | None
    args: dict[str, Any]
    mode: str
    requester: str
    simulated: bool
    state: RunState = "queued"
    submitted_at: str
    started_at: str | None = None
    finished_at: str | None = None
    progress: str | None = None
    error: Failure | None = None
    temperature_c: float | None = None
    zenith_angle_deg: float | None = None
    step_count: int = 0
    alignments: tuple[AlignmentResult, ...] = ()
    findings: dict[str, Any] | None = None
    """Those of a commissioning, shaped like the configuration."""
    finding_details: tuple[Finding, ...] | None = None
    contrast: tuple[Contrast, ...] | None = None
    moved: dict[str, NetMove] | None = None
    """Each mechanism that it left somewhere else than it found it."""
    not_applied: dict[str, str] | None = None
    """For a change of mode or a move to the set points: why each corrector that stayed did."""


class StoredRun(NamedTuple):
    run_id: str
    json: bytes


class UnknownRun(GpialignError):
    code = "unknown_run"

    def __init__(self, run_id: str) -> None:
        super().__init__(f"the archive has no run {run_id}")


class Runs:
    def __init__(self, database: Database, configurations: Configurations) -> None:
        self._database = database
        self._configurations = configurations
        self._counted, self._last_number = 0, 0
        rows = database.rows(f"SELECT record FROM runs WHERE {UNFINISHED}")
        self._left_open = [self._parse(text) for (text,) in rows]

    def write_for(self, run: Run) -> Write:
        row = {"run_id": run.run_id, "state": run.state, "record": to_json(run)}
        return Write(table="runs", row=row | {"configuration": self._configurations.current})

    def save(self, run: Run) -> Future[bool]:
        return self._database.write(self.write_for(run))

    def save_step(self, run_id: str, step: Step) -> None:
        row = {"run_id": run_id, "step": step.step, "record": to_json(step)}
        self._database.write(Write(table="steps", row=row))

    def get(self, run_id: str) -> Run:
        return self._parse(self._column("record", run_id))

    def configuration_of(self, run_id: str) -> str:
        return self._column("configuration", run_id)

    def steps(self, run_id: str, after: int = 0) -> list[Step]:
        unwritten = [write.row for write in self._database.unwritten("steps")]
        query = "SELECT step, record FROM steps WHERE run_id = ? AND step > ?"
        texts = dict(self._database.rows(query, run_id, after))
        texts |= {row["step"]: row["record"] for row in unwritten if row["run_id"] == run_id}
        return [
            self._database.parse(STEP.validate_json, texts[n]) for n in sorted(texts) if n > after
        ]

    def page(self, limit: int, before: str | None, **fields: str) -> list[StoredRun]:
        """Newest first, and only those with the given fields. A time need only start so.

        Parsing a thousand runs, only to encode them again, would delay aborts.
        """
        test = " AND (NOT json_valid(record) OR substr(json_extract(record, ?), 1, ?) = ?)"
        tested = [
            part
            for key, value in fields.items()
            for part in (f"$.{key}", len(value) + (not key.endswith("_at")), value)
        ]
        query = (
            "SELECT run_id, CASE WHEN json_valid(record) AND record LIKE '{%' "
            "THEN CAST(record AS BLOB) END FROM runs "
            f"WHERE number < ?{test * len(fields)} ORDER BY number DESC LIMIT ?"
        )
        rows = [(2**62,)]
        if before is not None:
            rows = self._database.rows("SELECT number FROM runs WHERE run_id = ?", before)
            if not rows:
                raise UnknownRun(before)
        page = self._database.rows(query, rows[0][0], *tested, limit)
        if any(json is None for _, json in page):
            raise self._database.garbled()
        return [StoredRun(*row) for row in page]

    def mark_interrupted(self, error: Failure) -> list[Run]:
        """Close the runs that the last daemon left open. None of them resumes."""
        closed = {
            "state": "interrupted",
            "finished_at": utc_now(),
            "error": error,
            "progress": None,
        }
        runs = [run.changed(**closed) for run in self._left_open]
        for run in runs:
            self.save(run)
        return runs

    def prune(self, keep: int) -> list[str]:
        """Forget some of the runs that are not among the newest, and return their ids.

        Only new rows are counted, so this costs the same however large the archive is.
        """
        query = "SELECT count(*), max(number) FROM runs WHERE number > ?"
        ((added, last_number),) = self._database.rows(query, self._last_number)
        self._counted, self._last_number = self._counted + added, last_number or self._last_number
        if (excess := min(self._counted - keep, _PRUNED_AT_ONCE)) <= 0:
            return []
        rows = self._database.rows("SELECT run_id FROM runs ORDER BY number LIMIT ?", excess)
        self._counted -= len(rows)
        self._database.write(
            *(Write(table="runs", row={"run_id": run_id}, deletes=True) for (run_id,) in rows)
        )
        return [run_id for (run_id,) in rows]

    def _parse(self, text: str) -> Run:
        return self._database.parse(Run.model_validate_json, text)

    def _column(self, column: str, run_id: str) -> str:
        for write in self._database.unwritten("runs"):
            if write.row["run_id"] == run_id and not write.deletes:
                return str(write.row[column])
        rows = self._database.rows(f"SELECT {column} FROM runs WHERE run_id = ?", run_id)
        if not rows:
            raise UnknownRun(run_id)
        return str(rows[0][0])
