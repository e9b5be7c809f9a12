"""Where each corrector stood after each successful alignment, by observing mode."""

import threading
from collections.abc import Iterable

from gpialignd.alignment.validity.evidence import SetPoint
from gpialignd.archive.database import Database
from gpialignd.archive.tables import Write, to_json
from gpialignd.errors import Refused

_IN_MEMORY = 200
"""For each mode and corrector. Every move is decided from these, whatever the disk does."""

Owner = tuple[str, str]
"""A mode and a corrector."""


class SetPoints:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._lock = threading.Lock()
        owners = database.rows("SELECT DISTINCT mode, corrector FROM set_points")
        self._newest = {owner: self._stored(owner, _IN_MEMORY) for owner in owners}

    def put(self, point: SetPoint) -> None:
        """It takes the place of any that its run has stored for the same sequence."""
        owner = point.mode, point.corrector
        with self._lock:
            self._newest[owner] = _merged([point], self._newest.get(owner, []))[:_IN_MEMORY]
            row = point.model_dump(include={"run_id", "sequence", "mode", "corrector"})
            row |= {"withdrawn": int(point.withdrawn), "record": to_json(point)}
            self._database.write(Write(table="set_points", row=row))

    def recent(self, mode: str, corrector: str) -> list[SetPoint]:
        """Newest first, the withdrawn ones too. This never reads the disk."""
        return self._newest.get((mode, corrector), [])

    def current(self, mode: str, corrector: str) -> SetPoint | None:
        return next((point for point in self.recent(mode, corrector) if not point.withdrawn), None)

    def current_and_previous(self, mode: str, corrector: str) -> tuple[SetPoint, SetPoint]:
        points = [point for point in self.recent(mode, corrector) if not point.withdrawn]
        for point in points:
            if point.run_id != points[0].run_id:
                return points[0], point
        raise Refused(f"{corrector} has no earlier set point in mode {mode}", code="no_set_point")

    def withdraw(self, mode: str, corrector: str, run_id: str, sequence: str | None = None) -> None:
        for point in self.recent(mode, corrector):
            if point.run_id == run_id and sequence in (None, point.sequence):
                self.put(point.changed(withdrawn=True))

    def all_of(self, mode: str, corrector: str, limit: int) -> list[SetPoint]:
        """Newest first, the withdrawn ones too."""
        return _merged(self.recent(mode, corrector), self._stored((mode, corrector), limit))[:limit]

    def history(self, mode: str, limit: int) -> list[SetPoint]:
        """Those of every corrector, newest first."""
        unwritten = [write.row["record"] for write in self._database.unwritten("set_points")]
        waiting = [SetPoint.model_validate_json(str(text)) for text in reversed(unwritten)]
        query = "SELECT record FROM set_points WHERE mode = ? ORDER BY number DESC LIMIT ?"
        stored = self._parsed(self._database.rows(query, mode, limit))
        return _merged([point for point in waiting if point.mode == mode], stored)[:limit]

    def _stored(self, owner: Owner, limit: int) -> list[SetPoint]:
        query = (
            "SELECT record FROM set_points WHERE mode = ? AND corrector = ? "
            "ORDER BY number DESC LIMIT ?"
        )
        return self._parsed(self._database.rows(query, *owner, limit))

    def _parsed(self, rows: Iterable[tuple[str, ...]]) -> list[SetPoint]:
        return [self._database.parse(SetPoint.model_validate_json, text) for (text,) in rows]


def _merged(newer: list[SetPoint], older: list[SetPoint]) -> list[SetPoint]:
    """A newer version of a point takes the older one's place, and a new point goes in front."""
    versions = {(point.run_id, point.sequence): point for point in newer}
    behind = [versions.pop((point.run_id, point.sequence), point) for point in older]
    return [*versions.values(), *behind]
