"""INDI numbers and switches as axes, selectors and gauges."""

import time
from collections.abc import Callable, Sequence
from typing import Self

from pydantic import PositiveFloat, model_validator

from gpialign_hardware.indi import magaox
from gpialign_hardware.indi.device import Address, IndiDevice, IndiOptions, Name, split
from gpialign_hardware.slots import SLOT_TOLERANCE, is_at_slot
from gpialignd.devices.interfaces import Axis, Gauge, Selector
from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest


class GaugeOptions(IndiOptions):
    value: Address


class AxisOptions(IndiOptions):
    position: Address
    target: Address | None = None
    abort: Address | None = None
    tolerance: PositiveFloat


class SelectorOptions(IndiOptions):
    slot: Address = "FILTER_SLOT.FILTER_SLOT_VALUE"
    target: Address | None = None
    names: Name = "FILTER_NAME"
    switch: Name | None = None
    positions: dict[str, int | Name] | None = None

    @model_validator(mode="after")
    def _positions_fit(self) -> Self:
        values = list((self.positions or {}).values())
        if len(set(values)) < len(values):
            raise ValueError("two positions have the same slot or element")
        if self.switch is None and not all(str(value).isdecimal() for value in values):
            raise ValueError("positions are slot numbers, unless switch is given")
        return self


class _Mechanism(IndiDevice):
    def _drive(self, demand: str, value: str, watched: str, arrived: Callable[[], bool]) -> None:
        """Some devices go straight to Ok, and some say Ok long before they end: values decide."""
        name, element = split(demand)
        busy_before, place = self._refreshed(watched).busy_reports, self._place()
        says_when_it_moves = magaox.stop_switch(self._session.properties) is not None
        magaox.fsm_state(self._session.properties)
        active_s, was_busy, moves_when_ok = time.monotonic(), False, False

        def ended() -> bool:
            nonlocal active_s, place, was_busy, moves_when_ok
            is_busy = "Busy" in (
                self._unless_in_alert(name).state,
                self._unless_in_alert(watched).state,
            )
            is_busy |= self._is_busy(watched)
            if has_changed := abs(self._place() - place) > self._jitter:
                place = self._place()
            if is_busy or has_changed:
                active_s = time.monotonic()
            was_busy |= is_busy or self._property(watched).busy_reports > busy_before
            self.waiting_for = f"{watched}, which {'is busy' if is_busy else 'rests'} at {place:g}"
            if is_busy:
                return False
            is_still = time.monotonic() - active_s > self.options.patience_s
            if arrived():  # One that reports Ok on its way may only be passing through.
                return is_still or says_when_it_moves or not moves_when_ok
            moves_when_ok |= has_changed
            if is_still and was_busy:
                raise DeviceFault(f"{watched} stopped short of {value}, at {place:g}")
            return False

        self._command(name, {element: value})
        self._await(ended)

    def _place(self) -> float:
        """Where the device says that it is."""
        raise NotImplementedError

    @property
    def _jitter(self) -> float:
        """A smaller change of that is no move."""
        return SLOT_TOLERANCE

    def _is_busy(self, name: str) -> bool:
        return magaox.is_moving(self._session.properties) or super()._is_busy(name)

    def _number(self, address: str) -> float:
        name, element = split(address)
        return self._property(name).number(element)


class IndiGauge(IndiDevice, Gauge):
    Options = GaugeOptions

    def _needs(self) -> dict[str, str]:
        return self._kinds(Number=self.options.value)

    def read(self) -> float:
        self._begin()
        name, element = split(self.options.value)
        self._refreshed(name)
        magaox.fsm_state(self._session.properties)
        return self._unless_in_alert(name).number(element)


class IndiAxis(_Mechanism, Axis):
    Options = AxisOptions

    @property
    def _demand(self) -> str:
        return str(self.options.target or self.options.position)

    def _needs(self) -> dict[str, str]:
        needs = self._kinds(Number=self.options.position, Switch=self.options.abort)
        return needs | self._kinds(Number=self._demand)

    def position(self) -> float:
        self._begin()
        name, element = split(self.options.position)
        position = self._refreshed(name).number(element)
        magaox.fsm_state(self._session.properties)
        return position

    def _place(self) -> float:
        return self._number(self.options.position)

    @property
    def _jitter(self) -> float:
        return float(self.options.tolerance)

    def limits(self) -> tuple[float, float] | None:
        name, element = split(self._demand)
        return self._property(name).limits(element)

    def move(self, target: float) -> None:
        self._begin()
        self._check_range(self._demand, target)
        watched, _ = split(self.options.position)

        def arrived() -> bool:
            return bool(abs(self._number(self.options.position) - target) <= self.options.tolerance)

        abort = self.options.abort or magaox.stop_switch(self._session.properties)
        with self._stopping_by(abort, watched):
            self._drive(self._demand, repr(float(target)), watched, arrived)


class IndiSelector(_Mechanism, Selector):
    """A wheel's numbered slots, or with ``switch`` the elements of a switch property."""

    Options = SelectorOptions

    @property
    def _watched(self) -> str:
        return str(self.options.switch or split(self.options.slot)[0])

    def _needs(self) -> dict[str, str]:
        options = self.options
        if options.switch:
            return {options.switch: "Switch"}
        names = {} if options.positions else {options.names: "Text"}
        return names | self._kinds(Number=options.slot) | self._kinds(Number=options.target)

    def _places(self) -> dict[str, str]:
        """Each position's element or slot number."""
        if self.options.positions:
            return {name: str(place) for name, place in self.options.positions.items()}
        if self.options.switch:
            return {name: name for name in self._property(self.options.switch).members}
        listed = self._property(self.options.names)
        names = [listed.text(element) for element in listed.members]
        # A name that two slots share, such as "Empty", cannot say which is meant.
        return {
            name: str(slot) for slot, name in enumerate(names, 1) if name and names.count(name) == 1
        }

    def _is_at(self, place: str) -> bool:
        if not (switch := self.options.switch):
            return is_at_slot(self._number(self.options.slot), int(place))
        if number := magaox.slot_behind(switch, self._session.properties):
            slot = number.number("current")
            if not is_at_slot(slot, round(slot)):
                return False
        return self._property(switch).text(place) == "On"

    def _place(self) -> float:
        """A switch's elements count from 1 too."""
        if not (switch := self.options.switch):
            return self._number(self.options.slot)
        if number := magaox.slot_behind(switch, self._session.properties):
            return number.number("current")
        found = self._property(switch)
        return next((n for n, name in enumerate(found.members, 1) if found.text(name) == "On"), 0)

    def _current(self) -> str | None:
        found = [name for name, place in self._places().items() if self._is_at(place)]
        return found[0] if len(found) == 1 else None

    def positions(self) -> Sequence[str]:
        return list(self._places())

    def selected(self) -> str | None:
        self._begin()
        # A switch shows what was asked for, even while it moves or after it has failed.
        has_failed = self._refreshed(self._watched).state == "Alert"
        return None if self._is_busy(self._watched) or has_failed else self._current()

    def select(self, position: str) -> None:
        self._begin()
        places = self._places()
        if position not in places:
            raise DeviceFault(f"it has no position '{position}'; {suggest(position, places)}")
        demand, value = self.options.target or self.options.slot, places[position]
        if self.options.switch:
            demand, value = f"{self.options.switch}.{value}", "On"
        else:
            self._check_range(demand, int(value))
        # A wheel cannot be stopped, and many drop a command that comes while they turn.
        self.waiting_for = f"an earlier move of {self._watched} to end"
        self._await(lambda: not self._is_busy(self._watched))
        self._drive(demand, value, self._watched, lambda: self._current() == position)
