"""The requests already answered, so that a repeat never moves anything, even after a restart."""

from typing import Any

from gpialignd.archive.database import Database
from gpialignd.archive.tables import Write, to_json
from gpialignd.errors import GpialignError
from gpialignd.records import Record


class Answered(Record):
    request: tuple[str, dict[str, Any]]
    """The command's name and arguments."""
    result: dict[str, Any]
    time: str


class Requests:
    def __init__(self, database: Database) -> None:
        self.trouble: str | None = None
        """Why the last request could not be looked up. It may then be a repeat."""
        self._database = database

    def recall(self, key: str) -> Answered | None:
        self.trouble = None
        try:
            text = self._text(key)
            return self._database.parse(Answered.model_validate_json, text) if text else None
        except GpialignError as error:
            self.trouble = str(error)
            return None

    @staticmethod
    def write_for(key: str, answered: Answered) -> Write:
        return Write(table="requests", row={"key": key, "record": to_json(answered)})

    def _text(self, key: str) -> str | None:
        for write in self._database.unwritten("requests"):
            if write.row["key"] == key:
                return None if write.deletes else str(write.row["record"])
        rows = self._database.rows("SELECT record FROM requests WHERE key = ?", key)
        return rows[0][0] if rows else None
