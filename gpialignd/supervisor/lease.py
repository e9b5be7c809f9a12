"""Who has control, so that a console and a sequencer cannot fight. It outlives a restart."""

from datetime import datetime, timedelta

from gpialignd.archive.bench_file import BenchFile, StoredLease
from gpialignd.errors import Refused
from gpialignd.protocol.clock import Moment
from gpialignd.protocol.wire import utc_text
from gpialignd.records import Record


class Control(Record):
    owner: str
    expires_at: str


class Lease:
    def __init__(self, file: BenchFile) -> None:
        self._file = file
        if (held := file.record.lease) and Moment.now().elapsed_s(held.granted) < 0:
            # The machine came back with its clock set back. The term must still end.
            self.grant(self.terms(held.owner, held.duration_s))

    def current(self) -> Control | None:
        held = self._file.record.lease
        if held is None or Moment.now().elapsed_s(held.granted) >= held.duration_s:
            return None
        return Control(owner=held.owner, expires_at=held.expires_at)

    def check(self, requester: str) -> None:
        """While nobody has control, every operator does."""
        if (held := self.current()) and held.owner != requester:
            raise Refused(f"{held.owner} has control until {held.expires_at}", code="no_control")

    @staticmethod
    def terms(owner: str, duration_s: float) -> StoredLease:
        now = Moment.now()
        expires_at = utc_text(datetime.fromisoformat(now.utc) + timedelta(seconds=duration_s))
        return StoredLease(owner=owner, expires_at=expires_at, granted=now, duration_s=duration_s)

    def grant(self, terms: StoredLease) -> None:
        self._file.update(lease=terms)

    def release(self) -> None:
        self._file.update(lease=None)
