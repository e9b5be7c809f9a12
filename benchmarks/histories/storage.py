"""The state directory: copying it as a kill would leave it, and making its database fail."""

import re
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

Files = dict[str, bytes]

_real_connect = sqlite3.connect
_WRITES = re.compile(r"\s*(INSERT|REPLACE|UPDATE|DELETE|PRAGMA (user_version|application_id) =)")
_NOT_COPIED = ("endpoints.json", "archive.sqlite-shm")


class StateDirectory:
    in_use: "StateDirectory | None" = None

    def __init__(self, path: Path, files: Files) -> None:
        self.path = path
        self.writes_fail = False
        self.before_transaction: Callable[[], None] = lambda: None
        self._locker: sqlite3.Connection | None = None
        path.mkdir()
        for name, content in files.items():
            (path / name).write_bytes(content)
        StateDirectory.in_use = self

    @property
    def is_locked(self) -> bool:
        return self._locker is not None

    def files(self) -> Files:
        """Two readings that agree were not torn by a write."""
        earlier = None
        while True:
            try:
                files = {each.name: _content(each) for each in self._paths()}
            except FileNotFoundError:
                continue
            if files == earlier:
                return files
            earlier = files

    def spoil(self, how: str) -> None:
        self.mend()
        if how == "locked":
            path = self.path / "archive.sqlite"
            self._locker = _real_connect(path, timeout=60, isolation_level=None)
            self._locker.execute("BEGIN IMMEDIATE")
        else:
            self.writes_fail = True

    def mend(self) -> None:
        self.writes_fail = False
        if self._locker:
            self._locker.close()
            self._locker = None

    def _paths(self) -> list[Path]:
        paths = sorted(self.path.iterdir())
        return [each for each in paths if each.is_file() and each.name not in _NOT_COPIED]


def install() -> None:
    vars(sqlite3)["connect"] = _connect


def _content(path: Path) -> bytes:
    """The reserve is megabytes of nothing, which only keep room on the disk."""
    return b"" if path.name == "reserve" else path.read_bytes()


def _connect(*arguments: Any, **options: Any) -> sqlite3.Connection:
    options["factory"] = _Connection
    connection: sqlite3.Connection = _real_connect(*arguments, **options)
    return connection


class _Connection(sqlite3.Connection):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._directory = StateDirectory.in_use
        self._has_written = False

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        self._check(sql)
        return super().execute(sql, parameters)

    def executemany(self, sql: str, parameters: Any, /) -> sqlite3.Cursor:
        self._check(sql)
        return super().executemany(sql, parameters)

    def _check(self, sql: str) -> None:
        self._has_written &= self.in_transaction
        writes = _WRITES.match(sql)
        if self._directory and self._directory.is_locked and (writes or sql.startswith("BEGIN")):
            # The daemon would wait on the lock for longer than a whole history may take.
            super().execute("PRAGMA busy_timeout = 0")
        if self._directory and writes:
            if self._directory.writes_fail:
                raise sqlite3.OperationalError("disk I/O error")
            if not self._has_written:
                self._directory.before_transaction()
            self._has_written = True
