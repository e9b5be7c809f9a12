"""INDI numbers and switches as axes, selectors and gauges."""

from collections.abc import Callable, Sequence
from typing import Self

from pydantic import PositiveFloat, model_validator

from gpialign_hardware.indi.device import Address, IndiDevice, IndiOptions, Name, split
from gpialignd.devices.interfaces import Axis, Gauge, Selector
from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest

_SLOT_TOLERANCE = 0.05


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
        """Some devices go straight to Ok, and some say Ok before they start: values decide."""
        name, element = split(demand)
        busy_before = self._refreshed(watched).busy_reports

        def ended() -> bool:
            states = self._sound(name).state, self._sound(watched).state
            if "Busy" in states:
                return False
            if not arrived() and self._property(watched).busy_reports > busy_before:
                # The last value may come just after the last state.
                if not self._await(arrived, self.options.patience_s):
                    raise DeviceFault(f"{watched} stopped short of {value}")
                return False
            return arrived()

        self._command(name, {element: value})
        self._await(ended)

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
        return self._sound(name).number(element)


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
        return self._refreshed(name).number(element)

    def limits(self) -> tuple[float, float] | None:
        name, element = split(self._demand)
        return self._property(name).limits(element)

    def move(self, target: float) -> None:
        self._begin()
        self._check_range(self._demand, target)
        watched, _ = split(self.options.position)

        def arrived() -> bool:
            return bool(abs(self._number(self.options.position) - target) <= self.options.tolerance)

        with self._stopping_by(self.options.abort, watched):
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
        if self.options.switch:
            return self._property(self.options.switch).text(place) == "On"
        return abs(self._number(self.options.slot) - int(place)) <= _SLOT_TOLERANCE

    def _current(self) -> str | None:
        found = [name for name, place in self._places().items() if self._is_at(place)]
        return found[0] if len(found) == 1 else None

    def positions(self) -> Sequence[str]:
        return list(self._places())

    def selected(self) -> str | None:
        self._begin()
        # A switch shows what was asked for, even while it moves or after it has failed.
        settled = self._refreshed(self._watched).state not in ("Busy", "Alert")
        return self._current() if settled else None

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
        self._await(lambda: self._property(self._watched).state != "Busy")
        self._drive(demand, value, self._watched, lambda: self._current() == position)
