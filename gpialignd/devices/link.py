"""Each driver runs on a thread of its own, so that every call has a deadline and can be left."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from gpialignd.devices.abort import Abort
from gpialignd.devices.interfaces import Driver
from gpialignd.errors import Aborted, DeviceFault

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


class Permit(Generic[D]):
    """One call's right to use its driver, and its only way to reach it.

    It is checked in the device's thread, at the last moment. An abort revokes it, and so do a
    missed deadline and a new connection, so a call that wakes late can start nothing.
    """

    def __init__(self, link: "Link[D]", what: str, timeout_s: float, abort: Abort | None) -> None:
        self.what = what
        self.deadline_s = time.monotonic() + timeout_s
        self.too_late = f"{link.name} did not finish {what} within {timeout_s:g} s"
        self._link = link
        self._abort = abort

    def read(self, question: Callable[[D], T]) -> T:
        """Ask the driver something that moves nothing. An answer that comes too late is dropped."""
        answer = question(self._link._driver)
        self._check_link()
        return answer

    @contextmanager
    def command(self, *, even_if_revoked: bool = False) -> Iterator[D]:
        """The driver, for one command that moves something."""
        # Announced before the check, so that whoever revokes the permit either stops the
        # command or sees that it is under way.
        self._link.command_under_way = self.what
        try:
            if not even_if_revoked:
                if self._abort is not None:
                    self._abort.check()
                self._check_link()
                if time.monotonic() > self.deadline_s:
                    raise DeviceFault(self.too_late)
            yield self._link._driver
        finally:
            self._link.command_under_way = None

    def _check_link(self) -> None:
        if self._link.trouble is not None:
            raise DeviceFault(self._link.trouble)


Action = Callable[[Permit[D]], T]


class Link(Generic[D]):
    """One connection to one device. After a missed deadline it is of no more use."""

    def __init__(self, name: str, driver: D, pulse: Pulse) -> None:
        self.name = name
        self.pulse = pulse
        self.trouble: str | None = None
        """Why it is of no more use."""
        self.command_under_way: str | None = None
        self._driver = driver
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._interrupting = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name=f"device {name}", daemon=True)
        self._thread.start()

    @property
    def has_ended(self) -> bool:
        return not self._thread.is_alive()

    def start(
        self, what: str, action: Action[D, T], timeout_s: float, abort: Abort | None = None
    ) -> "Call[T]":
        future: Future[T] = Future()
        permit = Permit(self, what, timeout_s, abort)
        if self.trouble is None:
            self._calls.put((lambda: action(permit), future))
        else:
            future.cancel()
        return Call(self, permit, future)

    def post(self, what: str, action: Action[D, object]) -> None:
        """Run ``action`` whenever the driver is next free, even after a hang, and do not wait."""
        self._calls.put((lambda: action(Permit(self, what, math.inf, None)), Future()))

    def interrupt(self, future: Future[Any]) -> None:
        if not future.cancel():
            threading.Thread(target=self._interrupt_until, args=(future,), daemon=True).start()

    def close(self, patience_s: float = 0.0) -> None:
        self.trouble = self.trouble or f"{self.name} was disconnected"
        self._calls.put((self._driver.close, Future()))
        self._calls.put(None)
        self._thread.join(patience_s)

    def _serve(self) -> None:
        while call := self._calls.get():
            action, future = call
            with self._interrupting:  # An interrupt meant for one call must not hit the next.
                if not future.set_running_or_notify_cancel():
                    continue
            try:
                self._driver.waiting_for = None
                future.set_result(action())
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
    permit: Permit[Any]
    future: Future[T]

    def result(self, abort: Abort) -> T:
        return finish([self], abort)[0]

    def result_while(self, abort: Abort, meanwhile: Callable[[], None]) -> T:
        """The result, with ``meanwhile`` called now and then until it comes."""
        try:
            self._wait(abort, meanwhile)
        except BaseException:
            self.link.interrupt(self.future)
            raise
        return self.result(abort)

    def _wait(self, abort: Abort, meanwhile: Callable[[], None] = lambda: None) -> None:
        either: list[Future[Any]] = [self.future, abort.signal]
        while not (self.future.done() or abort.requested):
            remaining_s = self.permit.deadline_s - time.monotonic()
            if remaining_s <= 0:
                cause = self.link._driver.waiting_for
                self.link.trouble = self.permit.too_late + (
                    f": it was waiting for {cause}" if cause else ""
                )
                self.link.interrupt(self.future)
                return
            wait(either, min(remaining_s, _PULSE_INTERVAL_S), FIRST_COMPLETED)
            self.link.pulse.beat()
            meanwhile()

    def _outcome(self) -> T:
        name = self.link.name
        if self.link.trouble is not None:
            raise DeviceFault(self.link.trouble)
        error = self.future.exception()
        if isinstance(error, DeviceFault) and str(error).startswith(name):
            raise error
        if error is not None:
            cause = str(error) or type(error).__name__
            raise DeviceFault(f"{name} failed in {self.permit.what}: {cause}") from error
        return self.future.result()


def finish(calls: Sequence[Call[T]], abort: Abort) -> list[T]:
    """Wait for every call, then raise the first fault. An abort interrupts them all at once."""
    for call in calls:
        call._wait(abort)
    if abort.requested:
        _stop(calls)
        raise Aborted(abort.signal.result())
    return [call._outcome() for call in calls]


def _stop(calls: Sequence[Call[Any]]) -> None:
    """Work has not been aborted until whatever it set moving has stopped."""
    for call in calls:
        call.link.interrupt(call.future)
    moving = [call for call in calls if call.link.command_under_way]
    for call in moving:
        call._wait(Abort())
    for call in moving:
        if call.link.trouble is not None:
            raise DeviceFault(call.link.trouble)
