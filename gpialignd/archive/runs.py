"""The record of every run and of its steps."""

import hashlib
from collections.abc import Mapping
from typing import Any

from gpialignd.archive.database import Database, Statement, to_json
from gpialignd.errors import GpialignError
from gpialignd.protocol.wire import FINAL_STATES, utc_now

Record = dict[str, Any]

_UNFINISHED = f"state NOT IN {tuple(sorted(FINAL_STATES))}"


class UnknownRun(GpialignError):
    code = "unknown_run"

    def __init__(self, run_id: str) -> None:
        super().__init__(f"the archive has no run {run_id}")


class Runs:
    def __init__(self, database: Database, configuration: Mapping[str, Any]) -> None:
        self._database = database
        text = to_json(configuration)
        self._digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        row = (self._digest, text)
        database.write(("INSERT OR IGNORE INTO documents VALUES ('configurations', ?, ?)", row))

    def save(self, run: Record, *along: Statement) -> None:
        """``along`` is written in the same transaction."""
        upsert = (
            "INSERT INTO runs (run_id, state, configuration, record) VALUES (?, ?, ?, ?) "
            "ON CONFLICT (run_id) DO UPDATE SET state = excluded.state, record = excluded.record"
        )
        row = (run["run_id"], run["state"], self._digest, to_json(run))
        self._database.write((upsert, row), *along)

    def save_step(self, run_id: str, step: Record) -> None:
        row = (run_id, step["step"], to_json(step))
        self._database.write(("REPLACE INTO steps VALUES (?, ?, ?)", row))

    def get(self, run_id: str) -> Record:
        return self._one("SELECT record FROM runs WHERE run_id = ?", run_id)

    def configuration(self, run_id: str) -> Record:
        return self._one(
            "SELECT documents.record FROM runs JOIN documents "
            "ON shelf = 'configurations' AND key = configuration WHERE run_id = ?",
            run_id,
        )

    def steps(self, run_id: str, after: int = 0) -> list[Record]:
        query = "SELECT record FROM steps WHERE run_id = ? AND step > ? ORDER BY step"
        return self._database.records(query, run_id, after)

    def page(self, limit: int, before: str | None) -> list[Record]:
        if before is not None:
            self.get(before)
        return self._database.records(
            "SELECT record FROM runs "
            "WHERE ? IS NULL OR number < (SELECT number FROM runs WHERE run_id = ?) "
            "ORDER BY number DESC LIMIT ?",
            *(before, before, limit),
        )

    def mark_interrupted(self, error: Record) -> list[Record]:
        """Close the runs that the last daemon left open. None of them resumes."""
        runs = self._database.records(f"SELECT record FROM runs WHERE {_UNFINISHED}")
        for run in runs:
            run |= {"state": "interrupted", "finished_at": utc_now(), "error": error}
            self.save(run)
        return runs

    def prune(self, keep: int) -> list[str]:
        """Forget all but the newest runs, and return the ids of the others."""
        query = "SELECT run_id FROM runs ORDER BY number DESC LIMIT 100 OFFSET ?"
        old = [run_id for (run_id,) in self._database.rows(query, keep)]
        for run_id in old:
            self._database.write(
                ("DELETE FROM steps WHERE run_id = ?", [run_id]),
                ("DELETE FROM runs WHERE run_id = ?", [run_id]),
            )
        return old

    def _one(self, query: str, run_id: str) -> Record:
        found: list[Record] = self._database.records(query, run_id)
        if not found:
            raise UnknownRun(run_id)
        return found[0]
