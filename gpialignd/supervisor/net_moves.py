"""What a job has left somewhere else than it found it."""

from gpialignd.archive.runs import NetMove
from gpialignd.devices.instrument import Instrument


class Places:
    """Where every axis and selector was last read to be, when this was made."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._axes = {name: axis.position for name, axis in instrument.axes.items()}
        self._selectors = {name: each.position for name, each in instrument.selectors.items()}
        self._sent = self._moves_sent()

    def moves_since(self) -> dict[str, NetMove]:
        """One that was only found somewhere else, as after a reset, has not been moved."""
        axes, selectors = self._instrument.axes, self._instrument.selectors
        moved = {
            name: NetMove(start=start, to=axes[name].position, unit=axes[name].settings.unit)
            for name, start in self._axes.items()
            if start is not None and not axes[name].is_at(start)
        }
        moved |= {
            name: NetMove(start=start, to=selectors[name].position)
            for name, start in self._selectors.items()
            if selectors[name].position != start
        }
        sent = self._moves_sent()
        return {name: move for name, move in moved.items() if sent[name] != self._sent[name]}

    def _moves_sent(self) -> dict[str, int]:
        axes = {name: it.history.moves for name, it in self._instrument.axes.items()}
        return axes | {name: it.moves_sent for name, it in self._instrument.selectors.items()}
