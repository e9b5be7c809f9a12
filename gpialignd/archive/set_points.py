"""Where each corrector stood after each successful alignment, by observing mode."""

import json
from typing import Any

from gpialignd.archive.database import Database, Statement, to_json
from gpialignd.errors import Refused

Record = dict[str, Any]

_KEPT_FOR_EACH = 5000
"""For each mode and corrector. Set points outlive their runs: the drift models need them."""
_FROM_THE_ALIGNMENT = ("mode", "corrector", "axes", "temperature_c", "zenith_angle_deg")


class SetPoints:
    def __init__(self, database: Database) -> None:
        self._database = database

    def statements_for(self, run: Record) -> list[Statement]:
        """What stores the set points of a run's successful alignments, to go with its record."""
        statements: list[Statement] = []
        for alignment in (each for each in run["alignments"] if each["state"] == "succeeded"):
            record = {"run_id": run["run_id"], "time": run["finished_at"]}
            record |= {"sequence": alignment["name"]}
            record |= {key: alignment[key] for key in _FROM_THE_ALIGNMENT}
            owner = (record["mode"], record["corrector"])
            statements += [
                (
                    "INSERT INTO set_points (run_id, mode, corrector, record) VALUES (?, ?, ?, ?)",
                    (run["run_id"], *owner, to_json(record)),
                ),
                (
                    "DELETE FROM set_points WHERE number IN (SELECT number FROM set_points "
                    "WHERE mode = ? AND corrector = ? ORDER BY number DESC LIMIT -1 OFFSET ?)",
                    (*owner, _KEPT_FOR_EACH),
                ),
            ]
        return statements

    def history(self, mode: str, limit: int) -> list[Record]:
        """Newest first, the withdrawn ones too."""
        rows = self._database.rows(
            "SELECT record, withdrawn FROM set_points WHERE mode = ? ORDER BY number DESC LIMIT ?",
            *(mode, limit),
        )
        return [json.loads(record) | {"withdrawn": bool(withdrawn)} for record, withdrawn in rows]

    def in_force(self, mode: str, corrector: str, limit: int = _KEPT_FOR_EACH) -> list[Record]:
        """Those not withdrawn, newest first. The first is the current one."""
        return self._database.records(
            "SELECT record FROM set_points WHERE mode = ? AND corrector = ? AND NOT withdrawn "
            "ORDER BY number DESC LIMIT ?",
            *(mode, corrector, limit),
        )

    def current(self, mode: str, corrector: str) -> Record | None:
        return next(iter(self.in_force(mode, corrector, 1)), None)

    def current_and_previous(self, mode: str, corrector: str) -> tuple[Record, Record]:
        points = self.in_force(mode, corrector, 10)
        for point in points:
            if point["run_id"] != points[0]["run_id"]:
                return points[0], point
        raise Refused(f"{corrector} has no earlier set point in mode {mode}", code="no_set_point")

    def withdraw(self, point: Record) -> None:
        update = "UPDATE set_points SET withdrawn = 1 WHERE run_id = ? AND corrector = ?"
        self._database.write((update, (point["run_id"], point["corrector"])))
