"""Wheels, shutters and sources that take only names they have, and prove that they arrived."""

from typing import Any

from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Selector
from gpialignd.devices.link import Call
from gpialignd.devices.settings import SelectorSettings
from gpialignd.errors import DeviceFault, Refused
from gpialignd.settings import suggest


class GuardedSelector(Guard[Selector, SelectorSettings]):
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

    def start_selecting(self, position: str) -> Call[None]:
        self.check(position)

        def select(driver: Selector) -> None:
            if self._read(driver) == position:
                return
            self.position = None
            driver.select(position)
            if (reached := self._read(driver)) != position:
                where = f"at {reached}" if reached else "between positions"
                raise DeviceFault(f"{self.name} is stuck: sent to {position}, it is {where}")

        return self._start(f"selecting {position}", select)

    def _connect(self, driver: Selector) -> None:
        driver.connect()
        self.positions = tuple(driver.positions())
        self._read(driver)

    def _read(self, driver: Selector) -> str | None:
        self.position = driver.selected()
        return self.position
