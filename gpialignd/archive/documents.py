"""A few small records by key, served from memory and kept in the database."""

from collections.abc import Mapping
from typing import Generic, TypeVar

from pydantic import TypeAdapter

from gpialignd.archive.database import Database
from gpialignd.archive.tables import Write, to_json

T = TypeVar("T")


class Documents(Generic[T]):
    def __init__(self, database: Database, kind: str, record_type: type[T]) -> None:
        self._database = database
        self._kind = kind
        parse = TypeAdapter(record_type).validate_json
        rows = database.rows("SELECT key, record FROM documents WHERE shelf = ?", kind)
        self._records = {key: parse(text) for key, text in rows}

    @property
    def all(self) -> Mapping[str, T]:
        return self._records

    def get(self, key: str) -> T | None:
        return self._records.get(key)

    def __setitem__(self, key: str, record: T) -> None:
        self.put(key, record)

    def put(self, key: str, record: T, *, now_or_never: bool = False) -> None:
        if self._records.get(key) != record:
            self._records = self._records | {key: record}
            row = {"shelf": self._kind, "key": key, "record": to_json(record)}
            self._database.write(Write(table="documents", row=row), now_or_never=now_or_never)
