"""Drivers that wait by polling, and stop when interrupted."""

import threading
from typing import Any

from gpialignd.devices.interfaces import Driver
from gpialignd.errors import Aborted


class PollingDriver(Driver):
    def __init__(self, options: Any, backend: Any) -> None:
        super().__init__(options, backend)
        self._interrupted = threading.Event()

    def interrupt(self) -> None:
        self._interrupted.set()

    def _begin(self) -> None:
        """Forget an interrupt that was meant for an earlier call."""
        self._interrupted.clear()

    def _pause(self, duration_s: float) -> None:
        if self._interrupted.wait(duration_s):
            raise Aborted("interrupted")
