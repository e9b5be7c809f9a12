"""Who has control, so that a console and a sequencer cannot fight."""

import time
from datetime import UTC, datetime, timedelta
from typing import Any

from gpialignd.errors import Refused
from gpialignd.protocol.wire import utc_text


class Lease:
    def __init__(self) -> None:
        self._held: dict[str, Any] | None = None
        self._ends_s = 0.0

    def current(self) -> dict[str, Any] | None:
        return self._held if time.monotonic() < self._ends_s else None

    def check(self, requester: str) -> None:
        """While nobody has control, every operator does."""
        if (held := self.current()) and held["owner"] != requester:
            message = f"{held['owner']} has control until {held['expires_at']}"
            raise Refused(message, code="no_control")

    def terms(self, owner: str, duration_s: float) -> dict[str, Any]:
        expiry = datetime.now(UTC) + timedelta(seconds=duration_s)
        return {"owner": owner, "expires_at": utc_text(expiry)}

    def grant(self, terms: dict[str, Any], duration_s: float) -> None:
        self._held, self._ends_s = terms, time.monotonic() + duration_s

    def release(self) -> None:
        self._held = None
