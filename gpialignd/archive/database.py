"""One SQLite file, written by a thread of its own, so that nobody has to wait for the disk.

What the file will not take waits in memory, and in a side file that the next start reads.
"""

import sqlite3
import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

from gpialignd.archive import opening
from gpialignd.archive.disk import give_up_reserve, keep_reserve, read_file, replace_file
from gpialignd.archive.tables import Table, Write, to_json
from gpialignd.errors import GpialignError, Refused
from gpialignd.records import Record

DISK_PATIENCE_S = 2.0
"""A disk that has not answered by then is taken to hang."""
_MAX_WAITING = 10_000
_RETRY_S = 0.25
_LOCK_PATIENCE_MS = 100

T = TypeVar("T")
Writes = dict[Hashable, Write]


class _WaitingFile(Record):
    version: Literal[1] = 1
    writes: list[Write]


@dataclass
class _Batch:
    """What has been asked for since the last attempt began."""

    now_or_never: list[Write] = field(default_factory=list)
    committed: Future[bool] = field(default_factory=Future)


class Database:
    def __init__(self, path: Path) -> None:
        self.after_writing: Callable[[], None] = lambda: None
        self._path = path
        self._waiting_path = path.with_name("waiting.json")
        self._waiting: Writes = {}
        self._set_aside: Writes = {}
        """Those that met a damaged page. The next start tries them again."""
        self._blocked: str | None = None
        self._damage: str | None = None
        self._on_file: list[Write] = []
        self._batch: _Batch | None = None
        self._under_way: _Batch | None = None
        self._closing = False
        self._changed = threading.Condition()
        self._readers: dict[int, sqlite3.Connection] = {}
        self._connection = opening.open_database(path)
        try:
            with opening.errors_named(path):
                self._inode = path.stat().st_ino
                self._generation = self._connection.execute("PRAGMA application_id").fetchone()[0]
                self._connection.execute("PRAGMA wal_autocheckpoint = 0")
                self._log_is_empty = self._checkpoint()
            self._write_what_was_left()
        except BaseException:
            self._connection.close()
            raise
        keep_reserve(path.parent)
        self._thread = threading.Thread(target=self._serve, name="archive writer", daemon=True)
        self._thread.start()

    @property
    def trouble(self) -> str | None:
        return self._blocked or self._damage

    def write(self, *writes: Write, now_or_never: bool = False) -> Future[bool]:
        """Never waits. The future says whether the database itself took them at the first try.

        By then, any that it did not take are in the side file, if the disk has room for that.
        """
        with self._changed:
            batch = self._batch = self._batch or _Batch()
            self._waiting.update((write.identity, write) for write in writes)
            if now_or_never:
                batch.now_or_never += writes
            while len(self._waiting) > _MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
            self._changed.notify()
            return batch.committed

    def flush(self) -> None:
        """Wait until what has been asked for is on the disk, or the disk has had its chance."""
        with self._changed:
            batches = [batch.committed for batch in (self._under_way, self._batch) if batch]
        wait(batches, DISK_PATIENCE_S)

    def unwritten(self, table: Table) -> list[Write]:
        """Oldest first. Ask for these before reading the table, so that none falls between."""
        with self._changed:
            return [it for it in (self._set_aside | self._waiting).values() if it.table == table]

    def rows(self, query: str, *parameters: Any) -> list[tuple[Any, ...]]:
        """Each thread reads on a connection of its own, and so holds nobody up."""
        try:
            if (thread := threading.get_ident()) not in self._readers:
                self._readers[thread] = opening.connect_read_only(self._path)
            return self._readers[thread].execute(query, parameters).fetchall()
        except sqlite3.Error as error:
            raise self._unreadable(str(error), is_damage=not opening.is_passing(error)) from error

    def parse(self, parser: Callable[[str], T], text: str) -> T:
        """SQLite's own check cannot see damage inside a record."""
        try:
            return parser(text)
        except ValueError as error:
            raise self.garbled() from error

    def garbled(self) -> GpialignError:
        return self._unreadable("a record in it is garbled", is_damage=True)

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(DISK_PATIENCE_S)
        if not self._thread.is_alive():
            for connection in (*list(self._readers.values()), self._connection):
                connection.close()

    def _unreadable(self, cause: str, is_damage: bool) -> GpialignError:
        message = f"the archive cannot be read: {cause}"
        if is_damage:
            self._damage = f"{message}; restore a backup"
        return opening.Unreadable(message)

    def _write_what_was_left(self) -> None:
        """Decisions come from what is read at the start, so nothing may be missing from it."""
        if self._waiting_path.exists():
            with opening.errors_named(self._waiting_path, "move it aside to go on without it"):
                left = _WaitingFile.model_validate_json(read_file(self._waiting_path))
                self._on_file = left.writes
                self._waiting = {write.identity: write for write in left.writes}
            self._attempt(_Batch(), left.writes)
            if self._blocked:
                raise Refused(f"{self._blocked}, and outcomes wait for it", code="archive_full")

    def _serve(self) -> None:
        while True:
            with self._changed:
                if self._batch is None and not self._closing:
                    is_done = self._log_is_empty and not self._blocked
                    self._changed.wait(None if is_done else _RETRY_S)
                batch, self._batch, closing = self._batch, None, self._closing
                self._under_way, writes = batch, list(self._waiting.values())
            if batch or self._blocked:
                self._attempt(batch or _Batch(), writes)
            else:
                self._log_is_empty = self._checkpoint()
            if closing:
                return
            if not self._blocked:
                keep_reserve(self._path.parent)
                with suppress(GpialignError):  # It is in ``trouble`` already.
                    self.after_writing()

    def _attempt(self, batch: _Batch, writes: list[Write]) -> None:
        done, damaged = self._commit_what_can_be(writes)
        missed = [write for write in batch.now_or_never if write in writes and write not in done]
        with self._changed:
            for write in (*done, *damaged, *missed):
                if self._waiting.get(write.identity) is write:
                    del self._waiting[write.identity]
                self._set_aside.pop(write.identity, None)
            self._set_aside |= {it.identity: it for it in damaged if it not in missed}
            left = self._set_aside | (self._waiting if self._blocked else {})
        self._keep_on_file(list(left.values()))
        if done:
            self._log_is_empty = self._checkpoint()
        batch.committed.set_result(not missed and not self._blocked)

    def _commit_what_can_be(self, writes: list[Write]) -> tuple[list[Write], list[Write]]:
        """Those that were committed, and those that met damage, which must not block the rest."""
        error = self._commit(writes)
        if error is not None and opening.is_passing(error):
            give_up_reserve(self._path.parent)
            error = self._commit(writes)
        if error is None or opening.is_passing(error):
            self._blocked = f"the archive cannot be written: {error}" if error else None
            return [] if error else writes, []
        self._blocked, self._damage = None, f"the archive is damaged: {error}; restore a backup"
        done: list[Write] = []
        damaged: list[Write] = []
        for write in writes:
            (damaged if self._commit([write]) else done).append(write)
        return done, damaged

    def _commit(self, writes: Iterable[Write]) -> sqlite3.Error | None:
        connection = self._connection
        generation = self._generation
        if self._log_is_empty:
            generation = opening.next_generation(generation)
        try:
            self._check_in_place()
            connection.execute(f"PRAGMA busy_timeout = {_LOCK_PATIENCE_MS}")
            connection.execute("BEGIN IMMEDIATE")
            connection.execute(f"PRAGMA application_id = {generation}")
            for write in writes:
                for statement in write.statements:
                    connection.execute(statement, write.row)
            connection.execute("COMMIT")
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                connection.rollback()
            return error
        self._generation, self._log_is_empty = generation, False
        return None

    def _check_in_place(self) -> None:
        """SQLite would go on writing to a file that the next start will never see."""
        with suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                return
        raise sqlite3.OperationalError("it has been moved or replaced; restart the daemon")

    def _checkpoint(self) -> bool:
        """Empty the write-ahead log, so that a kill leaves none to override a restored backup."""
        try:
            self._connection.execute("PRAGMA busy_timeout = 0")
            is_busy, *_ = self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        except sqlite3.Error:
            return False
        return not is_busy

    def _keep_on_file(self, writes: list[Write]) -> None:
        if writes != self._on_file:
            with suppress(OSError):
                if writes:
                    replace_file(self._waiting_path, to_json(_WaitingFile(writes=writes)).encode())
                else:
                    self._waiting_path.unlink(missing_ok=True)
                self._on_file = writes
