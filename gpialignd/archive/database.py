"""One SQLite file, whose writes survive a kill and wait out a full disk."""

import json
import os
import shutil
import sqlite3
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpialignd.errors import BadInput
from gpialignd.protocol.wire import encode

Statement = tuple[str, Sequence[Any]]

MIGRATIONS = (
    """
    CREATE TABLE runs (
        number INTEGER PRIMARY KEY AUTOINCREMENT, run_id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL, configuration TEXT NOT NULL, record TEXT NOT NULL);
    CREATE TABLE steps (
        run_id TEXT NOT NULL, step INTEGER NOT NULL, record TEXT NOT NULL,
        PRIMARY KEY (run_id, step));
    CREATE TABLE set_points (
        number INTEGER PRIMARY KEY AUTOINCREMENT, run_id TEXT NOT NULL, mode TEXT NOT NULL,
        corrector TEXT NOT NULL, withdrawn INTEGER NOT NULL DEFAULT 0, record TEXT NOT NULL);
    CREATE INDEX set_points_by_mode ON set_points (mode, corrector);
    CREATE TABLE requests (
        number INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL UNIQUE, record TEXT NOT NULL);
    CREATE TABLE documents (
        shelf TEXT NOT NULL, key TEXT NOT NULL, record TEXT NOT NULL, PRIMARY KEY (shelf, key));
    """,
)
"""Script n takes the format from version n to n + 1. A released one never changes."""

RESERVE_BYTES = 8 << 20
"""Held in a file of its own, and given up when the disk fills, so that outcomes still fit."""
_MAX_BACKLOG = 10_000


def to_json(record: Any) -> str:
    return encode(record).decode()


class Database:
    def __init__(self, path: Path) -> None:
        self.trouble: str | None = None
        """Why writes are waiting in memory, if they are."""
        self._reserve = path.with_name("reserve")
        self._backlog: deque[Sequence[Statement]] = deque(maxlen=_MAX_BACKLOG)
        self._lock = threading.RLock()
        try:
            self._connection = self._open(path)
        except sqlite3.OperationalError:
            self._reserve.unlink(missing_ok=True)
            self._connection = self._open(path, last_try=True)
        self.recover()

    def write(self, *statements: Statement) -> None:
        """One transaction. If the disk will not take it now, it waits its turn in memory."""
        with self._lock:
            self._backlog.append(statements)
            self._drain()

    def try_write(self, *statements: Statement) -> bool:
        """One transaction, now or never."""
        with self._lock:
            return self._drain() and self._commit(statements)

    def rows(self, query: str, *parameters: Any) -> list[tuple[Any, ...]]:
        with self._lock:
            return self._connection.execute(query, parameters).fetchall()

    def records(self, query: str, *parameters: Any) -> list[Any]:
        """The JSON in the first column of each row."""
        return [json.loads(row[0]) for row in self.rows(query, *parameters)]

    def recover(self) -> None:
        """Write what has waited, and take the reserve back once there is room."""
        with self._lock:
            if self.trouble and not self._backlog:
                self._commit([(f"PRAGMA user_version = {len(MIGRATIONS)}", ())])
            self._drain()
        with suppress(OSError):
            if not self._reserve.exists() and self.free_bytes() > 2 * RESERVE_BYTES:
                with self._reserve.open("wb") as reserve:
                    os.posix_fallocate(reserve.fileno(), 0, RESERVE_BYTES)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._reserve.parent).free

    def close(self) -> None:
        with self._lock:
            self._drain()
            self._connection.close()

    def _open(self, path: Path, last_try: bool = False) -> sqlite3.Connection:
        connection = None
        try:
            connection = sqlite3.connect(path, timeout=0.2, check_same_thread=False)
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > len(MIGRATIONS):
                raise sqlite3.DatabaseError(f"its format {version} is from a later release")
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "PRAGMA wal_autocheckpoint = 256;"
            )
            for number, script in enumerate(MIGRATIONS[version:], version + 1):
                connection.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
        except sqlite3.Error as error:
            if connection:
                connection.close()
            if isinstance(error, sqlite3.OperationalError) and not last_try:
                raise
            raise BadInput(f"the archive {path} cannot be opened: {error}") from error
        return connection

    def _drain(self) -> bool:
        while self._backlog and self._commit(self._backlog[0]):
            self._backlog.popleft()
        return not self._backlog

    def _commit(self, statements: Sequence[Statement]) -> bool:
        for _ in range(2):
            try:
                with self._connection:
                    for statement in statements:
                        self._connection.execute(*statement)
            except sqlite3.Error as error:
                self.trouble = f"the archive cannot be written: {error}"
                with suppress(OSError):
                    self._reserve.unlink()
            else:
                if len(self._backlog) <= 1:
                    self.trouble = None
                return True
        return False
