"""The one subscription to the daemon's telemetry, however many pages are open."""

import threading
import time
from collections.abc import Callable

from gpialignd.client import Subscription, Telemetry
from gpialignd.console.relay import UNNAMED, Connect
from gpialignd.errors import GpialignError

_POLL_S = 0.2
_CONNECT_S = 1.0
_SILENCE_S = 3.0
"""After this, ask again where the telemetry is: a restarted daemon may have moved it."""


class Feed:
    """Calls ``deliver``, on its own thread, with each message and whether any was missed."""

    def __init__(self, connect: Connect, deliver: Callable[[Telemetry, bool], object]) -> None:
        self._connect = connect
        self._deliver = deliver
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="feed", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _listen(self) -> None:
        while not self._closing.is_set():
            try:
                with self._connect(UNNAMED) as client:
                    client.timeout_s = _CONNECT_S
                    subscription = client.subscribe()
            except GpialignError:
                self._closing.wait(_POLL_S)
                continue
            with subscription:
                self._until_silent(subscription)

    def _until_silent(self, subscription: Subscription) -> None:
        expected, heard_s = None, time.monotonic()
        while not self._closing.is_set() and time.monotonic() < heard_s + _SILENCE_S:
            if message := subscription.receive(_POLL_S):
                self._deliver(message, (message.boot_id, message.seq) != expected)
                expected, heard_s = (message.boot_id, message.seq + 1), time.monotonic()
