"""Wheels, shutters and switches: an enum, or a slot number."""

import re
from contextlib import suppress
from typing import Literal

from pydantic import Field

from gpialign_hardware.epics.connection import field_of
from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.epics.output import Output, output_fields
from gpialign_hardware.epics.reading import Reading
from gpialign_hardware.slots import slot_at
from gpialignd.devices.interfaces import Selector, Settings
from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest

_STATES = "ZR ON TW TH FR FV SX SV EI NI TE EL TV TT FT FF"
_RAW_FIELDS = [f"{state}VL" for state in _STATES.split()]


class SelectorOptions(Settings):
    pv: PvName
    readback: PvName | None = None
    readback_shows: Literal["index", "raw"] | None = None
    """For a numeric readback of an mbbo, where the records themselves do not say."""
    done: PvName | None = None
    done_value: int = 1
    """What ``done`` reads at rest. For a busy flag it is 0."""
    positions: dict[str, int | str] = Field(default_factory=dict)
    """Our name for each of the IOC's states, by label or number. Unless given, its own labels."""


class EpicsSelector(EpicsDriver, Selector):
    Options = SelectorOptions
    options: SelectorOptions
    _bound_for: str | None = None
    """Until it is seen there, a readback may show the position that it is about to leave."""
    _expects_flag = False
    """With no readback, only a change of ``done`` shows that the device has set off."""

    def connect(self) -> None:
        options = self.options
        self._ioc.open(
            options.pv, options.readback, options.done, optional=output_fields(options.pv)
        )
        self._demand = Output(self._ioc, options.pv)
        self._readback = options.readback or options.pv
        demand, readback = self._ioc.read(options.pv, self._readback)
        states = options.positions or {label: label for label in demand.labels if label}
        if not states:
            raise DeviceFault(f"{options.pv} has no named states: give its positions")
        self._demands = {name: _number(str(state), demand) for name, state in states.items()}
        sent = self._raw_values() if demand.is_enum and not readback.is_enum else []
        self._names = {
            sent[number] if sent else _as_read_back(number, demand, readback): name
            for name, number in self._demands.items()
        }
        if len(self._names) < len(states):
            raise DeviceFault(f"two positions name the same state of {options.pv}")
        self._done_values = self._ioc.watch(options.done) if options.done else []

    def positions(self) -> list[str]:
        return list(self._demands)

    def selected(self) -> str | None:
        if not self._has_set_off():
            return None
        position = self._at_rest()
        if self._bound_for not in (None, position):
            return None
        self._bound_for = None
        return position

    def select(self, position: str) -> None:
        if position not in self._demands:
            raise DeviceFault(f"no position '{position}'; {suggest(position, self._demands)}")
        ioc, options = self._ioc, self.options
        with ioc.interruptible():  # Stopped halfway, a wheel is nowhere.
            if self._bound_for is not None:
                with suppress(TimeoutError):  # A shutter that sticks must still be told to close.
                    ioc.until(lambda: self.selected() is not None, "still on its way")
            blind = options.done is not None and options.readback is None
            self._expects_flag = blind and self.selected() != position
            self._bound_for = position
            del self._done_values[:-1]
            self._demand.write(self._demands[position])
            ioc.until(self._has_set_off, f"{options.done} showed no move")
            ioc.until(lambda: self.selected() == position)

    def _raw_values(self) -> list[int]:
        """What a numeric readback shows for each state of an mbbo, if that is not its index."""
        ioc, pv, count = self._ioc, self.options.pv, max(self._demands.values()) + 1
        fields = [field_of(pv, field) for field in _RAW_FIELDS[:count]]
        support, output, shift = (field_of(pv, field) for field in ("DTYP", "OUT", "SHFT"))
        source = field_of(self._readback, "INP")
        ioc.open(optional=[support, output, shift, source, source + "$", *fields])
        values = [int(ioc.raw(field)) << int(ioc.raw(shift)) for field in fields]
        if not any(values) or values == list(range(count)) or len(values) < count:
            return []
        shows = self.options.readback_shows
        if shows is None and ioc.text(support) in ("Soft Channel", "Async Soft Channel"):
            pulled = ioc.link(source)
            if not (ioc.link(output) or pulled.partition(".")[0] == pv.partition(".")[0]):
                raise DeviceFault(
                    f"{pv} has raw values but sends nothing itself, so {self._readback} may show "
                    "either: set readback_shows to index or raw"
                )
            shows = "raw" if pulled == field_of(pv, "RVAL") else "index"
        return [] if shows == "index" else values

    def _has_set_off(self) -> bool:
        return not self._expects_flag or set(self._done_values) != {self.options.done_value}

    def _at_rest(self) -> str | None:
        done = self.options.done
        if done is not None and (flag := self._ioc.number(done)) != self.options.done_value:
            self._ioc.waits_for(f"{done}, at {flag:g}, to show that it is at rest")
            return None
        (reading,) = self._ioc.read(self._readback)
        if reading.undefined or self._demand.is_stale(reading):
            return None
        shown = reading.text if reading.labels else f"{reading.number:g}"
        self._ioc.waits_for(f"{reading.pv}, at {shown}, to show the position")
        return slot_at(reading.number, self._names)


def _number(state: str, pv: Reading) -> int:
    """A label comes first, as labels can be numerals too."""
    if state in pv.labels:
        return pv.labels.index(state)
    if re.fullmatch(r"-?[0-9]+", state) and (not pv.labels or 0 <= int(state) < len(pv.labels)):
        return int(state)
    raise DeviceFault(f"{pv.pv} has no state '{state}'; {suggest(state, pv.labels)}")


def _as_read_back(number: int, demand: Reading, readback: Reading) -> int:
    """A readback often has more states, such as Moving, and so numbers them otherwise."""
    if not (demand.labels and readback.labels):
        return number
    label = demand.labels[number]
    if label not in readback.labels:
        raise DeviceFault(f"{readback.pv} has no state '{label}', which {demand.pv} has")
    return readback.labels.index(label)
