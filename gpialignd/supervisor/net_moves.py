"""What a job has left somewhere else than it found it."""

from gpialignd.archive.runs import NetMove
from gpialignd.devices.instrument import Instrument


class Places:
    """Where every axis and selector was last read to be, when this was made."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._axes = {name: axis.position for name, axis in instrument.axes.items()}
        self._selectors = {name: each.position for name, each in instrument.selectors.items()}

    def moves_since(self) -> dict[str, NetMove]:
        axes, selectors = self._instrument.axes, self._instrument.selectors
        moved = {
            name: NetMove(start=start, to=axes[name].position, unit=axes[name].settings.unit)
            for name, start in self._axes.items()
            if start is not None and not axes[name].is_at(start)
        }
        return moved | {
            name: NetMove(start=start, to=selectors[name].position)
            for name, start in self._selectors.items()
            if selectors[name].position != start
        }
