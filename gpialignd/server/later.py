"""Replies that are not ready yet, and how many of them one client may keep waiting."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

from gpialignd.errors import Refused
from gpialignd.protocol.wire import RequestId
from gpialignd.supervisor.plan import Result

MAX_PENDING_REPLIES = 256
MAX_PENDING_FOR_EACH = 64
"""For each connection."""


@dataclass(frozen=True)
class Later:
    """A result that is not ready. The server goes on serving meanwhile."""

    future: Future[Any]
    timeout_s: float = math.inf
    on_timeout: Callable[[], Result] | None = None
    """A ``wait`` has this, and so can be answered at any time. Its future is not its own."""
    is_change: bool = False


@dataclass(frozen=True, eq=False)
class Pending:
    ticket: int
    connection: bytes
    id: RequestId | None
    later: Later
    due_s: float


Answer = Callable[[Pending, Callable[[], Result]], None]


class PendingReplies:
    """Each is answered once, by the thread that made it ready."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        self._pending: list[Pending] = []
        self._watched: WeakSet[Future[Any]] = WeakSet()
        self._lock = threading.Lock()

    @property
    def next_due_s(self) -> float:
        return min((each.due_s for each in self._pending), default=math.inf)

    def make_room(self, connection: bytes) -> None:
        """Refuse a client that has too many. When all are taken, whoever has most gives one up."""
        pending = self._pending
        counts = Counter(each.connection for each in pending)
        if counts[connection] >= MAX_PENDING_FOR_EACH:
            raise _busy()
        if len(pending) >= MAX_PENDING_REPLIES:
            reads = [each for each in pending if not each.later.is_change]
            if not reads:
                raise _busy()
            self._answer_early(max(reads, key=lambda each: counts[each.connection]))

    def add(self, pending: Pending) -> None:
        future = pending.later.future
        with self._lock:
            self._pending = [*self._pending, pending]
        # One callback serves them all, however often a long run is waited for.
        if future.done() or future not in self._watched:
            self._watched.add(future)
            future.add_done_callback(self._answer_done)

    def answer_overdue(self) -> None:
        for pending in self._pending:
            if time.monotonic() >= pending.due_s:
                self._answer_early(pending)

    def _answer_early(self, pending: Pending) -> None:
        if self._claim(lambda each: each is pending):
            if pending.later.on_timeout is None:
                pending.later.future.cancel()
            self._answer(pending, pending.later.on_timeout or _refuse)

    def _answer_done(self, future: Future[Any]) -> None:
        for pending in self._claim(lambda each: each.later.future is future):
            self._answer(pending, _refuse if future.cancelled() else future.result)

    def _claim(self, is_wanted: Callable[[Pending], bool]) -> list[Pending]:
        with self._lock:
            claimed = [each for each in self._pending if is_wanted(each)]
            self._pending = [each for each in self._pending if not is_wanted(each)]
        return claimed


def _busy() -> Refused:
    return Refused("too many requests are already waiting", code="busy")


def _refuse() -> Result:
    raise _busy()
