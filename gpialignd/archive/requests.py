"""The requests already answered, so that a repeat never moves anything, even after a restart."""

from typing import Any

from gpialignd.archive.database import Database, to_json

REMEMBERED_REQUESTS = 100_000


class Requests:
    def __init__(self, database: Database) -> None:
        self._database = database

    def recall(self, key: str) -> dict[str, Any] | None:
        found = self._database.records("SELECT record FROM requests WHERE key = ?", key)
        return next(iter(found), None)

    def remember(self, key: str, record: dict[str, Any]) -> bool:
        """Whether it is now safely on disk."""
        return self._database.try_write(
            ("REPLACE INTO requests (key, record) VALUES (?, ?)", (key, to_json(record))),
            ("DELETE FROM requests WHERE number <= last_insert_rowid() - ?", [REMEMBERED_REQUESTS]),
        )
