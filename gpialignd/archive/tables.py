"""The tables of the archive, and a change to one row of one of them."""

from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

from gpialignd.protocol.wire import FINAL_STATES, encode
from gpialignd.records import Record

Table = Literal["runs", "steps", "set_points", "requests", "documents"]

REMEMBERED_REQUESTS = 100_000
KEPT_SET_POINTS = 5000
"""For each mode and corrector. Set points outlive their runs: the drift models need them."""
UNFINISHED = f"state NOT IN {tuple(sorted(FINAL_STATES))}"


class _Statements(NamedTuple):
    key: tuple[str, ...]
    store: tuple[str, ...]
    delete: tuple[str, ...] = ()


_STATEMENTS: dict[Table, _Statements] = {
    "runs": _Statements(
        ("run_id",),
        (
            "INSERT INTO runs (run_id, state, configuration, record) "
            "VALUES (:run_id, :state, :configuration, :record) "
            "ON CONFLICT (run_id) DO UPDATE SET state = :state, record = :record",
        ),
        ("DELETE FROM steps WHERE run_id = :run_id", "DELETE FROM runs WHERE run_id = :run_id"),
    ),
    "steps": _Statements(
        ("run_id", "step"), ("REPLACE INTO steps VALUES (:run_id, :step, :record)",)
    ),
    "set_points": _Statements(
        ("run_id", "sequence"),
        (
            "INSERT INTO set_points (run_id, sequence, mode, corrector, withdrawn, record) "
            "VALUES (:run_id, :sequence, :mode, :corrector, :withdrawn, :record) "
            "ON CONFLICT (run_id, sequence) DO UPDATE SET withdrawn = :withdrawn, record = :record",
            "DELETE FROM set_points WHERE number IN (SELECT number FROM set_points "
            "WHERE mode = :mode AND corrector = :corrector "
            f"ORDER BY number DESC LIMIT -1 OFFSET {KEPT_SET_POINTS})",
        ),
    ),
    "requests": _Statements(
        ("key",),
        (
            "REPLACE INTO requests (key, record) VALUES (:key, :record)",
            f"DELETE FROM requests WHERE number <= last_insert_rowid() - {REMEMBERED_REQUESTS}",
        ),
        ("DELETE FROM requests WHERE key = :key",),
    ),
    "documents": _Statements(
        ("shelf", "key"), ("REPLACE INTO documents VALUES (:shelf, :key, :record)",)
    ),
}


class Write(Record):
    """It can be made twice without harm, and a later write to the same row takes its place."""

    table: Table
    row: dict[str, str | int]
    deletes: bool = False

    @property
    def identity(self) -> Hashable:
        return self.table, *(self.row[column] for column in _STATEMENTS[self.table].key)

    @property
    def statements(self) -> tuple[str, ...]:
        statements = _STATEMENTS[self.table]
        return statements.delete if self.deletes else statements.store


def to_json(record: Any) -> str:
    return encode(record).decode()
