"""What all INDI drivers share: connecting, fresh reads, and commands that are known to be seen."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Annotated

from pydantic import AfterValidator, Field, PositiveFloat

from gpialign_hardware.indi.session import Property, Session
from gpialign_hardware.waiting import PollingDriver
from gpialignd.devices.interfaces import Settings
from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest

_POLL_S = 0.02
_REASON_WAIT_S = 0.1


def _printable(name: str) -> str:
    if not name or not name.isprintable():
        raise ValueError("should be a name of printable characters")
    return name


def _dotted(address: str) -> str:
    if not all(split(address)):
        raise ValueError(f"should be PROPERTY.ELEMENT, not '{address}'")
    return address


def split(address: str) -> tuple[str, str]:
    name, _, element = address.rpartition(".")
    return name, element


Name = Annotated[str, AfterValidator(_printable)]
Address = Annotated[Name, AfterValidator(_dotted)]


class IndiOptions(Settings):
    device: Name
    host: Name = "localhost"
    port: int = Field(7624, ge=1, le=65535)
    connect: bool = False
    """Off unless asked for, because some devices home as they connect."""
    patience_s: PositiveFloat = 1.5
    """How long a device may take to describe a property when it is idle."""


class IndiDevice(PollingDriver):
    _session: Session

    def connect(self) -> None:
        options = self.options
        self._session = Session(options.host, options.port, options.device, options.patience_s)
        self._session.ask()
        if not self._await(lambda: bool(self._session.properties), options.patience_s):
            raise DeviceFault(f"the INDI server has no device '{options.device}'")
        needed = self._needs()
        self._await(lambda: self._has_all(needed) or self._is_disconnected(), options.patience_s)
        if self._is_disconnected():
            self._switch_on()
            self._await(lambda: self._has_all(needed), options.patience_s)
        for name, kind in needed.items():
            if (found := self._property(name).kind) != kind:
                raise DeviceFault(f"{name} is a {found} property, not a {kind}")
        self._refreshed(next(iter(needed)))  # By then it has described all the others too.
        if abort := getattr(options, "abort", None):  # A typo must not wait for an emergency.
            name, element = split(abort)
            self._property(name).member(element)

    def close(self) -> None:
        if hasattr(self, "_session"):
            self._session.close()

    def _needs(self) -> dict[str, str]:
        """The kind of each property that the options name."""
        raise NotImplementedError

    @staticmethod
    def _kinds(**addresses: str | None) -> dict[str, str]:
        return {split(address)[0]: kind for kind, address in addresses.items() if address}

    def _has_all(self, names: Mapping[str, str]) -> bool:
        return all(name in self._session.properties for name in names)

    def _is_disconnected(self) -> bool:
        connection = self._session.properties.get("CONNECTION")
        return connection is not None and connection.text("CONNECT") != "On"

    def _switch_on(self) -> None:
        if not self.options.connect:
            raise DeviceFault(
                f"'{self.options.device}' is disconnected in INDI: connect it there, "
                "or set the option connect: true"
            )
        self.may_have_moved = f"'{self.options.device}' was connected in INDI, and may have homed"
        self._command("CONNECTION", {"CONNECT": "On"})
        self._await(lambda: self._unless_in_alert("CONNECTION").state != "Busy")
        if self._is_disconnected():
            raise DeviceFault(f"it would not connect: {self._session.last_message}")

    def _property(self, name: str) -> Property:
        known = self._session.properties
        if name not in known:
            if not known or self._is_disconnected():
                raise DeviceFault(f"'{self.options.device}' has stopped or been disconnected")
            raise DeviceFault(f"it has no property '{name}'; {suggest(name, known)}")
        return known[name]

    def _unless_in_alert(self, name: str) -> Property:
        if (found := self._property(name)).state == "Alert":
            self._session.receive(_REASON_WAIT_S)  # The reason may follow the alert.
            raise DeviceFault(f"{name} is in Alert: {self._session.last_message or 'no reason'}")
        return found

    def _await(self, condition: Callable[[], bool], patience_s: float = float("inf")) -> bool:
        end_s = time.monotonic() + patience_s
        while not condition():
            if time.monotonic() > end_s:
                return False
            self._pause(0)
            self._session.receive(_POLL_S)
        return True

    def _refreshed(self, name: str) -> Property:
        """Ask for the property. A dead device would leave its last value in our copy for ever."""
        while self._session.receive(0):
            pass
        before = self._property(name).definitions
        self._session.ask(name)
        self.waiting_for = f"the device to report {name}"
        self._await(lambda: self._property(name).definitions > before)
        return self._property(name)

    def _command(self, name: str, values: Mapping[str, str]) -> None:
        """A device answers in order, so after the refresh every state is later than the command."""
        self._session.command(self._property(name), values)
        self._refreshed(name)

    def _check_range(self, address: str, value: float) -> None:
        name, element = split(address)
        limits = self._property(name).limits(element)
        if limits and not limits[0] <= value <= limits[1]:
            raise DeviceFault(f"{address} takes {limits[0]:g} to {limits[1]:g}, not {value:g}")

    @contextmanager
    def _stopping_by(self, abort: str | None, watched: str) -> Iterator[None]:
        """If the block fails or is interrupted, press the abort switch and see the device stop."""
        try:
            yield
        except Exception:
            if abort is not None:
                with suppress(DeviceFault):  # The first failure is the one to report.
                    self._stop(abort, watched)
            raise

    def _stop(self, abort: str, watched: str) -> None:
        name, element = split(abort)
        self._session.command(self._property(name), {element: "On"})
        end_s = time.monotonic() + self.options.patience_s
        while self._is_busy(watched) and time.monotonic() < end_s:
            self._session.receive(_POLL_S)

    def _is_busy(self, name: str) -> bool:
        return self._property(name).state == "Busy"
