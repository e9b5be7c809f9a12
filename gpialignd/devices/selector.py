"""Wheels, shutters and sources that take only names they have, and prove that they arrived."""

from typing import Any

from gpialignd.devices.abort import Abort
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Selector
from gpialignd.devices.link import Call, Permit
from gpialignd.devices.settings import SelectorSettings
from gpialignd.errors import DeviceFault, Refused
from gpialignd.records import Record
from gpialignd.settings import suggest


class SelectorHistory(Record):
    position: str | None = None
    moves: int = 0
    """How often it has been sent away, or been found elsewhere. A wheel seats anew each time."""


class GuardedSelector(Guard[Selector, SelectorSettings]):
    history = SelectorHistory()
    moves_sent = 0
    positions: tuple[str, ...] = ()
    position: str | None = None
    """The last readback."""

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"position": self.position, "positions": self.positions}

    def check(self, position: str) -> None:
        if position not in self.positions:
            hint = suggest(position, self.positions)
            raise Refused(f"{self.name} has no position '{position}'; {hint}")

    def start_reading(self) -> Call[str | None]:
        return self._start("reading its position", self._read)

    def start_selecting(self, position: str, abort: Abort) -> Call[None]:
        self.check(position)

        def select(permit: Permit[Selector]) -> None:
            if self._read(permit) == position:
                return
            with permit.command() as driver:
                self.position = None
                self.moves_sent += 1
                self.history = SelectorHistory(moves=self.history.moves + 1)
                try:
                    driver.select(position)
                finally:  # If this is late, a new connection may have read the old position.
                    self.position = None
            if (reached := self._read(permit)) != position:
                where = f"at {reached}" if reached else "between positions"
                raise DeviceFault(f"{self.name} is stuck: sent to {position}, it is {where}")

        return self._start(f"selecting {position}", select, abort)

    def _connect(self, permit: Permit[Selector]) -> None:
        super()._connect(permit)
        self.positions = tuple(permit.read(lambda driver: driver.positions()))
        self._read(permit)

    def _read(self, permit: Permit[Selector]) -> str | None:
        self.position = position = permit.read(lambda driver: driver.selected())
        if position != self.history.position:
            self.history = SelectorHistory(position=position, moves=self.history.moves + 1)
        return position
