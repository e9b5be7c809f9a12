"""What all kinds of driver must do, and a connection that calls one as the daemon does."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pytest

from gpialignd.devices.abort import Abort
from gpialignd.devices.interfaces import Backend, Driver, Settings
from gpialignd.devices.link import Call, Link, Permit, Pulse
from gpialignd.devices.lookup import find_backend
from gpialignd.errors import DeviceFault

Mishap = Callable[[], AbstractContextManager[object]]
"""Brings something about for the length of a ``with`` block, and then puts it right."""


@dataclass(frozen=True)
class Device:
    """The device under test, in the words of the configuration."""

    driver: str | type[Backend]
    """An installed driver's name, or its backend class."""
    options: Mapping[str, Any] = field(default_factory=dict)
    backend_options: Mapping[str, Any] = field(default_factory=dict)


def _as_configured(model: type[Settings], options: Mapping[str, Any]) -> Settings:
    """As in the daemon: numbers come from the file as text, and are validated twice."""
    as_text = json.loads(json.dumps(dict(options), default=str), parse_int=str, parse_float=str)
    return model.model_validate(model.model_validate(as_text).model_dump(mode="json"))


class Connection:
    """Calls a driver from a thread of its own, so that a hang fails a test and no more."""

    def __init__(self, make_driver: Callable[[], Driver], timeout_s: float) -> None:
        self._make_driver = make_driver
        self._timeout_s = timeout_s
        self.open()

    def open(self) -> None:
        self.driver = self._make_driver()
        self._link: Link[Any] = Link("the driver", self.driver, Pulse())
        self.call("connect")

    def close(self) -> None:
        self._link.close(self._timeout_s)

    def renew(self) -> None:
        self.close()
        self.open()

    def call(self, method: str, *args: Any) -> Any:
        return self._start(method, args).result(Abort())

    def refuses(self, method: str, *args: Any) -> bool:
        """Whether the call fails. One that hangs must at least say what it was waiting for."""
        try:
            self.call(method, *args)
        except DeviceFault as fault:
            assert str(fault) != Permit(self._link, method, self._timeout_s, None).too_late, (
                f"{method} hung with no cause: raise, or set waiting_for"
            )
            return True
        return False

    def seconds_to_call(self, method: str, *args: Any) -> float:
        began_s = time.monotonic()
        self.call(method, *args)
        return time.monotonic() - began_s

    def seconds_to_interrupt(self, after_s: float, method: str, *args: Any) -> float:
        """How long the call goes on once interrupted. It may return or raise."""
        future = self._start(method, args).future
        time.sleep(after_s)
        began_s = time.monotonic()
        self._link.interrupt(future)
        assert wait([future], self._timeout_s).done, f"interrupt did not end {method}"
        return time.monotonic() - began_s

    def _start(self, method: str, args: tuple[Any, ...]) -> Call[Any]:
        call = getattr(self.driver, method)
        return self._link.start(method, lambda permit: call(*args), self._timeout_s)


class DriverContract:
    """A subclass provides a ``device`` fixture that gives a ``Device``."""

    kind: ClassVar[str]
    required: ClassVar[tuple[str, ...]] = ()
    """Attributes with no safe default. Nothing connects until they are set."""
    timeout_s: float = 10.0
    """The deadline of each call."""

    @pytest.fixture
    def connection(self, device: Device) -> Iterator[Connection]:
        if unset := [name for name in self.required if not hasattr(self, name)]:
            pytest.fail(f"{type(self).__name__} must set {', '.join(unset)}")
        family = find_backend(device.driver) if isinstance(device.driver, str) else device.driver
        drivers = [driver for driver in family.drivers if driver.kind == self.kind]
        assert len(drivers) == 1, f"the backend must list exactly one {self.kind}"
        (driver,) = drivers
        options = _as_configured(driver.Options, device.options)
        backend = family(_as_configured(family.Options, device.backend_options))
        try:
            connection = Connection(lambda: driver(options, backend), self.timeout_s)
            yield connection
            connection.close()
        finally:
            backend.close()

    @pytest.fixture
    def obstruction(self) -> Mishap:
        """Leaves the device taking commands and not carrying them out, as an interlock does."""
        pytest.skip("no obstruction fixture is given")

    def _use(self, connection: Connection) -> None:
        """Read the device, moving nothing."""
        raise NotImplementedError

    def test_a_new_connection_works_after_the_last_has_closed(self, connection: Connection) -> None:
        self._use(connection)
        connection.renew()
        self._use(connection)

    def test_an_interrupt_while_idle_does_no_harm(self, connection: Connection) -> None:
        connection.driver.interrupt()
        self._use(connection)
