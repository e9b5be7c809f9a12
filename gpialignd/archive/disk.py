"""Small files that are whole or absent whenever the power goes, and room kept for a full disk."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

RESERVE_BYTES = 8 << 20
"""Held in a file of its own, and given up when the disk fills, so that outcomes still fit."""


def replace_file(path: Path, content: bytes) -> None:
    """Raises ``OSError``, with the old file untouched, if even the reserve gives no room."""
    try:
        _replace(path, content)
    except OSError:
        give_up_reserve(path.parent)
        _replace(path, content)


def read_file(path: Path) -> bytes:
    if not path.is_file():  # Opening a pipe would wait for ever.
        raise OSError("it is not a file")
    return path.read_bytes()


def sync(path: Path) -> None:
    """Of a file, or of the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def give_up_reserve(folder: Path) -> None:
    with suppress(OSError):
        (folder / "reserve").unlink()


def keep_reserve(folder: Path) -> None:
    path = folder / "reserve"
    try:
        if not path.exists() and shutil.disk_usage(folder).free > 2 * RESERVE_BYTES:
            with path.open("wb") as reserve:
                os.posix_fallocate(reserve.fileno(), 0, RESERVE_BYTES)
    except OSError:
        give_up_reserve(folder)  # An empty one would pass for a whole one.


def _replace(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.part")
    try:
        draft.unlink(missing_ok=True)  # Whatever is there is not followed or waited for.
        draft.write_bytes(content)
        sync(draft)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise
    sync(path.parent)
