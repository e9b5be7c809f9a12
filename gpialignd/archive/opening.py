"""Opening the SQLite file: making it, checking it for damage, and bringing it up to date."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gpialignd.archive.disk import give_up_reserve, sync
from gpialignd.archive.migrations import MIGRATIONS
from gpialignd.errors import BadInput, GpialignError, Refused

_LOCK_PATIENCE_S = 2.0
_GENERATION_AT = 68
"""Where SQLite's header holds ``application_id``. We count checkpoints in it."""
_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_MEND = "restore a backup with --restore, or move it aside to start a new one"


class Unreadable(GpialignError):
    code = "archive_damaged"


def open_database(path: Path) -> sqlite3.Connection:
    """The one connection that writes. Damage is ``BadInput``, and leaves the file untouched."""
    with errors_named(path):
        try:
            return _open(path)
        except sqlite3.OperationalError as error:
            if _code(error) not in _NO_ROOM:
                raise
        give_up_reserve(path.parent)
        return _open(path)


def connect_read_only(path: Path) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?mode=ro"
    return sqlite3.connect(address, _LOCK_PATIENCE_S, uri=True, check_same_thread=False)


def check(connection: sqlite3.Connection) -> int:
    """Read every page, and return the format's version."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(MIGRATIONS):
        raise ValueError(f"its format {version} is from a later release")
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict.splitlines()[-1])
    if version < 1:
        raise sqlite3.DatabaseError("it is empty, or not an archive of gpialignd")
    return int(version)


def is_passing(error: sqlite3.Error) -> bool:
    """Whether the trouble is with the disk or a lock, and not with one part of the file."""
    return _code(error) not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR) and isinstance(
        error, sqlite3.OperationalError
    )


def side_file(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


@contextmanager
def errors_named(path: Path, mend: str = _MEND) -> Iterator[None]:
    """Turn whatever is wrong with the file into one line."""
    try:
        yield
    except (sqlite3.Error, Unreadable, OSError, ValueError, LookupError, TypeError) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
        problem = f"{path} cannot be opened: {cause}"
        failure: GpialignError = BadInput(f"{problem}; {mend}")
        if isinstance(error, sqlite3.Error) and _code(error) in (*_BUSY, *_NO_ROOM):
            failure = Refused(problem, code="archive_full")  # A later start may well work.
        elif isinstance(error, OSError) or "later release" in cause:
            failure = BadInput(problem)
        raise failure from error


def _open(path: Path) -> sqlite3.Connection:
    log = side_file(path, "-wal")
    has_log = log.exists() and log.stat().st_size > 0
    if not path.exists():
        if has_log:
            raise sqlite3.DatabaseError(f"it is missing, though {log.name} is there")
        _create(path)
    if not path.is_file() or not path.stat().st_size:
        raise sqlite3.DatabaseError("it is empty, or not a file")
    with path.open(
        "rb"
    ) as file:  # Before SQLite has it open, or closing this would drop its locks.
        file.seek(_GENERATION_AT)
        generation = int.from_bytes(file.read(4))
    # A connection that can write would fold the log into the file, even into the wrong file.
    with closing(connect_read_only(path)) as reader:
        (with_the_log,) = reader.execute("PRAGMA application_id").fetchone()
        if has_log and with_the_log not in (generation, next_generation(generation)):
            raise sqlite3.DatabaseError(f"{log.name} belongs to another copy of it")
        version = check(reader)
    return _connect_and_migrate(path, version)


def next_generation(generation: int) -> int:
    return (generation + 1) % 2**31


def _create(path: Path) -> None:
    """Under another name, so that an empty archive is never one that we began."""
    draft = side_file(path, ".part")
    for suffix in ("", "-wal", "-shm"):
        side_file(draft, suffix).unlink(missing_ok=True)
    _connect_and_migrate(draft, 0).close()
    draft.replace(path)
    sync(path.parent)


def _connect_and_migrate(path: Path, version: int) -> sqlite3.Connection:
    connection = sqlite3.connect(
        path, _LOCK_PATIENCE_S, isolation_level=None, check_same_thread=False
    )
    try:
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        for number, migrate in enumerate(MIGRATIONS[version:], version + 1):
            connection.execute("BEGIN IMMEDIATE")
            migrate(connection)
            connection.execute(f"PRAGMA user_version = {number}")
            connection.execute("COMMIT")
    except BaseException:
        connection.close()
        raise
    return connection


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
