"""A few small records by key, served from memory and kept on disk."""

import json
from typing import Any

from gpialignd.archive.database import Database, to_json


class Shelf:
    def __init__(self, database: Database, name: str) -> None:
        self._database = database
        self._name = name
        rows = database.rows("SELECT key, record FROM documents WHERE shelf = ?", name)
        self._records: dict[str, Any] = {key: json.loads(record) for key, record in rows}

    def get(self, key: str) -> Any:
        return self._records.get(key)

    def put(self, key: str, record: Any) -> None:
        if self._records.get(key) != record:
            self._records[key] = record
            row = (self._name, key, to_json(record))
            self._database.write(("REPLACE INTO documents VALUES (?, ?, ?)", row))
