"""Where an axis should be, and how often its readback has stopped meaning what it meant."""

from typing import Self

from gpialignd.records import Record


class AxisHistory(Record):
    """It outlives the daemon, so that a zero lost during a restart is noticed too."""

    position: float | None = None
    """Where the daemon last left the axis, or first saw it."""
    route: tuple[float, ...] = ()
    """The start and the stops of a move that has not been seen to end."""
    jumps: int = 0
    """How often the readback has changed unbidden: a lost zero looks just like an outside move."""
    mishaps: int = 0
    """Jumps, failed moves and slips. A stored position is good only while this stays the same."""
    last_mishap: str | None = None
    """What the axis did, as the rest of a sentence that starts with its name."""

    def after_mishap(self, what: str) -> Self:
        return self.changed(mishaps=self.mishaps + 1, last_mishap=what)

    def after_reading(self, reading: float, slack: float, *, may_yet_move: bool) -> Self:
        if self.position is None:
            return self.changed(position=reading)
        is_still = abs(reading - self.position) <= slack
        if self.route and min(self.route) - slack <= reading <= max(self.route) + slack:
            # A motor that was interrupted coasts, so it has stopped when two readings agree.
            has_stopped = is_still and not may_yet_move
            return self.changed(position=reading, route=() if has_stopped else self.route)
        if is_still:
            return self
        jumped = self.after_mishap(f"jumped unbidden from {self.position:.6g} to {reading:.6g}")
        return jumped.changed(position=reading, route=(), jumps=self.jumps + 1)

    def after_restart(self) -> Self:
        """Whatever killed the daemon in mid-move may have taken the controller's zero as well."""
        return self.after_mishap("was moving when the daemon died") if self.route else self
