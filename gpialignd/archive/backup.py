"""Copying the archive out while the daemon runs, and back in while it does not."""

import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from gpialignd.archive.archive import DATABASE_NAME
from gpialignd.archive.disk import sync
from gpialignd.archive.opening import check, connect_read_only, errors_named, side_file
from gpialignd.errors import BadInput, GpialignError

_PARTS = ("", "-wal", "-shm")


def back_up(state_dir: Path, target: Path) -> None:
    """The copy is one file, and has been checked. It never takes the place of another."""
    if target.exists():
        raise BadInput(f"{target} exists already; give the backup a new name")
    _checked_copy(state_dir / DATABASE_NAME, side_file(target, ".part")).replace(target)


def restore(state_dir: Path, backup: Path) -> Path | None:
    """Returns where the archive that it replaces has been put. Nothing is deleted."""
    path = state_dir / DATABASE_NAME
    draft = _checked_copy(backup, side_file(path, ".restored"))
    aside = state_dir / f"replaced-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}"
    there = [part for suffix in _PARTS if (part := side_file(path, suffix)).exists()]
    try:
        if there:
            aside.mkdir()
        for part in there:
            part.replace(aside / part.name)
        draft.replace(path)
        sync(state_dir)
    except OSError as error:
        raise GpialignError(f"{path} could not be replaced: {error.strerror}") from error
    return aside if there else None


def _checked_copy(source: Path, draft: Path) -> Path:
    if not source.is_file():
        raise BadInput(f"there is no archive at {source}")
    try:
        draft.write_bytes(b"")
    except OSError as error:
        raise BadInput(f"cannot write in {draft.parent}: {error.strerror}") from error
    try:
        with (
            errors_named(source, "nothing has been changed"),
            closing(connect_read_only(source)) as original,
            closing(sqlite3.connect(draft)) as copy,
        ):
            original.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
            check(copy)
        sync(draft)
    except BaseException:
        for suffix in _PARTS:
            with suppress(OSError):
                side_file(draft, suffix).unlink()
        raise
    return draft
