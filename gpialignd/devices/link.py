"""Each driver runs on a thread of its own, so that every call has a deadline and can be left."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from gpialignd.devices.abort import Abort
from gpialignd.devices.interfaces import Driver
from gpialignd.errors import DeviceFault

D = TypeVar("D", bound=Driver)
T = TypeVar("T")

_PULSE_INTERVAL_S = 0.5
_INTERRUPT_INTERVAL_S = 0.1
_MAX_INTERRUPTS = 20


class Pulse:
    """When the work last showed that it is alive. Waiting within a deadline counts."""

    def __init__(self) -> None:
        self.beat()

    def beat(self) -> None:
        self._last_s = time.monotonic()

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._last_s


class Link(Generic[D]):
    """One connection to one device. After a missed deadline it is of no more use."""

    def __init__(self, name: str, driver: D, pulse: Pulse) -> None:
        self.name = name
        self.pulse = pulse
        self.hang: str | None = None
        self._driver = driver
        self._calls: SimpleQueue[tuple[Callable[[D], Any], Future[Any]] | None] = SimpleQueue()
        self._interrupting = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name=f"device {name}", daemon=True)
        self._thread.start()

    @property
    def has_ended(self) -> bool:
        return not self._thread.is_alive()

    def start(self, what: str, action: Callable[[D], T], timeout_s: float) -> "Call[T]":
        future: Future[T] = Future()
        if self.hang is None:
            self._calls.put((action, future))
        else:
            future.cancel()
        return Call(self, what, future, timeout_s, time.monotonic() + timeout_s)

    def post(self, action: Callable[[D], object]) -> None:
        """Run ``action`` whenever the driver is next free, even after a hang, and do not wait."""
        self._calls.put((action, Future()))

    def interrupt(self, future: Future[Any]) -> None:
        if not future.cancel():
            threading.Thread(target=self._interrupt_until, args=(future,), daemon=True).start()

    def close(self, patience_s: float = 0.0) -> None:
        self.post(lambda driver: driver.close())
        self._calls.put(None)
        self._thread.join(patience_s)

    def _serve(self) -> None:
        while call := self._calls.get():
            action, future = call
            with self._interrupting:  # An interrupt meant for one call must not hit the next.
                if not future.set_running_or_notify_cancel():
                    continue
            try:
                future.set_result(action(self._driver))
            except BaseException as error:
                future.set_exception(error)

    def _interrupt_until(self, future: Future[Any]) -> None:
        # Repeated, because the first may arrive just before the driver has begun.
        with self._interrupting:
            for _ in range(_MAX_INTERRUPTS):
                if future.done():
                    return
                with suppress(Exception):
                    self._driver.interrupt()
                wait([future], _INTERRUPT_INTERVAL_S)


@dataclass(frozen=True)
class Call(Generic[T]):
    """A driver call under way."""

    link: Link[Any]
    what: str
    future: Future[T]
    timeout_s: float
    deadline_s: float

    def result(self, abort: Abort) -> T:
        return finish([self], abort)[0]

    def _wait(self, abort: Abort) -> None:
        either: list[Future[Any]] = [self.future, abort.signal]
        while not (self.future.done() or abort.requested):
            remaining_s = self.deadline_s - time.monotonic()
            if remaining_s <= 0:
                self.link.hang = (
                    f"{self.link.name} did not finish {self.what} within {self.timeout_s:g} s"
                )
                self.link.interrupt(self.future)
                return
            wait(either, min(remaining_s, _PULSE_INTERVAL_S), FIRST_COMPLETED)
            self.link.pulse.beat()

    def _outcome(self) -> T:
        name = self.link.name
        if self.link.hang is not None:
            raise DeviceFault(self.link.hang)
        error = self.future.exception()
        if isinstance(error, DeviceFault) and str(error).startswith(name):
            raise error
        if error is not None:
            cause = str(error) or type(error).__name__
            raise DeviceFault(f"{name} failed in {self.what}: {cause}") from error
        return self.future.result()


def finish(calls: Sequence[Call[T]], abort: Abort) -> list[T]:
    """Wait for every call, then raise the first fault. An abort interrupts them all at once."""
    for call in calls:
        call._wait(abort)
    if abort.requested:
        for call in calls:
            call.link.interrupt(call.future)
        abort.check()
    return [call._outcome() for call in calls]
