"""Pausing a sequence where that is safe, and forgetting what a pause makes old."""

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.hold import Hold


class Pauses:
    """Pauses one sequence, and lets go of its hold after a pause in any sequence of the run."""

    def __init__(self, context: Context, hold: Hold | None) -> None:
        self._context, self._hold, self._count = context, hold, context.shared.pauses

    def pause_if_asked(self) -> bool:
        """Wait for as long as the operator has asked, and say whether there was a pause."""
        self._context.shared.pauses += (was_paused := self._context.listener.checkpoint())
        self.let_go_if_paused()
        return was_paused

    def let_go_if_paused(self) -> None:
        """Drop the hold's reference after any pause, since the bench may have drifted."""
        if self._hold and self._count != self._context.shared.pauses:
            self._hold.let_go()
        self._count = self._context.shared.pauses
