"""Times that can be compared although the wall clock has been stepped in between."""

import time
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Self

from gpialignd.protocol.wire import utc_now
from gpialignd.records import Record

_HARMLESS_STEP_S = 2.0
"""NTP may step the clock back by this much without calling anything into doubt."""


class Moment(Record):
    """A time by the wall clock, and by the machine's uptime, which nobody can step."""

    utc: str
    boot_id: str | None = None
    uptime_s: float = 0.0

    @classmethod
    def now(cls) -> Self:
        uptime_s = time.clock_gettime(time.CLOCK_BOOTTIME)
        return cls(utc=utc_now(), boot_id=_boot_id(), uptime_s=uptime_s)

    def elapsed_s(self, earlier: "Moment") -> float:
        """The true time since ``earlier``, or after a reboot the wall clock's word for it."""
        if self.boot_id is not None and self.boot_id == earlier.boot_id:
            return self.uptime_s - earlier.uptime_s
        return self._by_the_wall_s(earlier)

    def age_s(self, earlier: "Moment") -> float | None:
        """The longer of the two clocks' intervals, or None if ``earlier`` lies in the future."""
        by_the_wall_s = self._by_the_wall_s(earlier)
        if by_the_wall_s < -_HARMLESS_STEP_S:
            return None
        return max(by_the_wall_s, self.elapsed_s(earlier), 0.0)

    def _by_the_wall_s(self, earlier: "Moment") -> float:
        interval = datetime.fromisoformat(self.utc) - datetime.fromisoformat(earlier.utc)
        return interval.total_seconds()


@cache
def _boot_id() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None
