"""The signal that stops a piece of work."""

from concurrent.futures import Future, InvalidStateError
from contextlib import suppress

from gpialignd.errors import Aborted


class Abort:
    """Set once, from any thread. It revokes the permit of every command of its work.

    Clean-up takes a new one that nobody else holds.
    """

    def __init__(self) -> None:
        # A future, so that one wait can end on either a driver's answer or this.
        self.signal: Future[str] = Future()

    @property
    def requested(self) -> bool:
        return self.signal.done()

    def request(self, reason: str) -> None:
        with suppress(InvalidStateError):
            self.signal.set_result(reason)

    def check(self) -> None:
        if self.requested:
            raise Aborted(self.signal.result())
