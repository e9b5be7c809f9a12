"""Where an axis should be, and how often its readback has stopped meaning what it meant."""

from typing import Self

from gpialignd.records import Record


class AxisHistory(Record):
    """It outlives the daemon, so that a zero lost during a restart is noticed too."""

    position: float | None = None
    """Where the daemon last left the axis, or first saw it. None until it is read after a move."""
    route: tuple[float, ...] = ()
    """The start and the target of a move that has not been seen to end."""
    moves: int = 0
    """How many have been sent to the driver."""
    ended_upward: bool | None = None
    """Whether its last move took up the backlash. It is None in the records of earlier releases."""
    jumps: int = 0
    """How often the readback has changed unbidden: a lost zero looks just like an outside move."""
    response_changes: int = 0
    """How often a calibration has found it to move the image otherwise than it did."""
    mishaps: int = 0
    """Those two, failed moves and slips. A stored position is good only while this is the same."""
    last_mishap: str | None = None
    """What the axis did, as the rest of a sentence that starts with its name."""

    def rests_at(self, position: float, reading: float | None, slack: float) -> bool:
        return not self.route and reading is not None and abs(reading - position) <= slack

    @property
    def is_loose(self) -> bool:
        """Whether its optic may lie anywhere within its backlash."""
        return not (self.moves if self.ended_upward is None else self.ended_upward)

    def after_mishap(self, what: str) -> Self:
        return self.changed(mishaps=self.mishaps + 1, last_mishap=what)

    def after_new_response(self) -> Self:
        changed = self.after_mishap("no longer moves the image as it did")
        return changed.changed(response_changes=self.response_changes + 1)

    def after_reading(self, reading: float, slack: float, *, may_yet_move: bool) -> Self:
        is_still = self.position is not None and abs(reading - self.position) <= slack
        if self._is_on_its_route(reading, slack):
            # A motor that was interrupted coasts, so it has stopped when two readings agree.
            has_stopped = is_still and not may_yet_move
            return self.changed(position=reading, route=() if has_stopped else self.route)
        if is_still:
            return self
        if self.position is None and not self.route:
            return self.changed(position=reading)
        before = self.route[0] if self.position is None else self.position
        jumped = self.after_mishap(f"jumped unbidden from {before:.6g} to {reading:.6g}")
        return jumped.changed(position=reading, route=(), jumps=self.jumps + 1, ended_upward=False)

    def after_restart(self) -> Self:
        """Whatever killed the daemon in mid-move may have taken the controller's zero as well."""
        return self.after_mishap("was moving when the daemon died") if self.route else self

    def _is_on_its_route(self, reading: float, slack: float) -> bool:
        """A move seldom stops at zero by chance, whereas a controller that restarts always does."""
        if any(abs(reading - end) <= slack for end in self.route):
            return True
        return bool(self.route) and min(self.route) < reading < max(self.route) and reading != 0
