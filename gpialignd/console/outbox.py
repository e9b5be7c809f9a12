"""What waits to be sent to one page. It stays small, however slow the page is."""

import asyncio
from collections.abc import Hashable

from gpialignd.client import Telemetry

MAX_WAITING = 200
_ONLY_THE_NEWEST = ("heartbeat", "progress", "dm", "live")


class Outbox:
    def __init__(self) -> None:
        self._waiting: dict[Hashable, Telemetry] = {}
        self._missed = False
        self.filled = asyncio.Event()

    def put(self, message: Telemetry, missed: bool) -> None:
        self._missed |= missed
        if message.topic == "frame":
            self._drop_frames_before(message)
        key: Hashable = message.boot_id, message.seq
        if message.topic in _ONLY_THE_NEWEST:
            key = message.topic, message.data.get("view")
        self._waiting.pop(key, None)
        self._waiting[key] = message
        if len(self._waiting) > MAX_WAITING:
            del self._waiting[next(iter(self._waiting))]
            self._missed = True
        self.filled.set()

    def take(self) -> tuple[list[Telemetry], bool]:
        """All that waits, and whether the page has missed something that it must ask for."""
        self.filled.clear()
        taken = list(self._waiting.values()), self._missed
        self._waiting, self._missed = {}, False
        return taken

    def _drop_frames_before(self, frame: Telemetry) -> None:
        self._waiting = {
            key: each
            for key, each in self._waiting.items()
            if each.topic != "frame" or _step(each) == _step(frame)
        }


def _step(frame: Telemetry) -> tuple[str, int]:
    return frame.data["run_id"], frame.data["step"]
