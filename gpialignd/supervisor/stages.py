"""Which step of how many a run is at, and when it should end."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from gpialignd.protocol.wire import utc_text
from gpialignd.records import Record


class Stage(Record):
    number: int
    count: int
    title: str
    run_ends_at: str | None
    """A guess, from the last such run or else from this one's pace. None if there is neither."""


class StageClock:
    def __init__(self, last_times_s: Sequence[float]) -> None:
        """``last_times_s`` are those of the stages of the last run of the same kind."""
        self.stage: Stage | None = None
        self._last_times_s = last_times_s
        self._began_s: list[float] = []

    @property
    def times_s(self) -> list[float]:
        """Of the stages so far, the current one included."""
        marks_s = [*self._began_s, time.monotonic()]
        return [round(end - start, 1) for start, end in pairwise(marks_s)]

    def begin(self, number: int, count: int, title: str) -> None:
        self._began_s.append(time.monotonic())
        self._guess(Stage(number=number, count=count, title=title, run_ends_at=None))

    def skip(self, paused_s: float) -> None:
        """A pause takes none of the run's time."""
        self._began_s = [began_s + paused_s for began_s in self._began_s]
        if self.stage:
            self._guess(self.stage)

    def _guess(self, stage: Stage) -> None:
        *done_s, so_far_s = self.times_s
        left_s = None
        if len(self._last_times_s) == stage.count:
            left_s = sum(self._last_times_s[stage.number - 1 :])
        elif done_s:
            left_s = (stage.count - len(done_s)) * sum(done_s) / len(done_s)
        ends = None if left_s is None else datetime.now(UTC) + timedelta(seconds=left_s - so_far_s)
        self.stage = stage.changed(run_ends_at=ends and utc_text(ends))
