"""The present state of the bench, in a small file of its own.

It is apart from the database, so that a lock cannot hold it up and restoring a backup does not
take it back in time. The database has a copy, for when the file is lost.
"""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from gpialignd.alignment.validity.memory import Knowledge
from gpialignd.archive.disk import read_file, replace_file
from gpialignd.archive.documents import Documents
from gpialignd.archive.opening import errors_named
from gpialignd.archive.tables import to_json
from gpialignd.protocol.clock import Moment
from gpialignd.records import Record


class StoredLease(Record):
    owner: str
    expires_at: str
    granted: Moment
    duration_s: float


class BenchRecord(Record):
    version: Literal[1] = 1
    is_exact: bool = False
    """True of a copy that cannot be out of date, since no daemon has run since it was made."""
    knowledge: Knowledge = Knowledge()
    park_requested: bool = False
    lease: StoredLease | None = None


class BenchFile:
    def __init__(self, path: Path, copies: Documents[BenchRecord]) -> None:
        self.trouble: str | None = None
        self._path = path
        self._copies = copies
        self._lock = threading.Lock()
        self._stored: BenchRecord | None = None
        if path.exists():
            with errors_named(path, "move it aside, and the archive's copy of it is used"):
                self.record = self._stored = BenchRecord.model_validate_json(read_file(path))
        else:
            self.record = _from_the_copy(copies.get("copy") or BenchRecord(is_exact=True))

    def update(self, **changes: Any) -> None:
        """It is on the disk on return, unless ``trouble`` says why not. Any call retries."""
        with self._lock:
            self.record = record = self.record.changed(**changes)
            if record == self._stored:
                return
            try:
                replace_file(self._path, to_json(record).encode())
                self._stored, self.trouble = record, None
            except OSError as error:
                self._stored = None
                self.trouble = f"{self._path.name} cannot be written: {error.strerror}"
                with suppress(OSError):  # The next start must not believe what is out of date.
                    self._path.unlink()
            self._copies.put("copy", record, now_or_never=True)


def _from_the_copy(copy: BenchRecord) -> BenchRecord:
    if copy.is_exact:
        return copy.changed(is_exact=False)
    return copy.changed(knowledge=copy.knowledge.after_knock("the record of the bench was lost"))
