"""What the guards of all kinds of device share."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from gpialignd.devices.abort import Abort
from gpialignd.devices.interfaces import Driver
from gpialignd.devices.link import Action, Call, Link, Permit, Pulse
from gpialignd.devices.settings import DeviceSettings
from gpialignd.errors import DeviceFault

D = TypeVar("D", bound=Driver)
S = TypeVar("S", bound=DeviceSettings)
T = TypeVar("T")

_MAX_HUNG_RETRIES = 3


class Guard(Generic[D, S]):
    """Stands between the daemon and one driver."""

    may_have_moved: str | None = None

    def __init__(self, name: str, settings: S, make_driver: Callable[[], D], pulse: Pulse) -> None:
        self.name = name
        self.settings = settings
        self._make_driver = make_driver
        self._pulse = pulse
        self._link: Link[D] | None = None
        self._abandoned: list[Link[D]] = []

    @property
    def late_command(self) -> str | None:
        """A command that was given up on but is still inside a driver, and so may yet land."""
        for link in (self._link, *self._abandoned):
            if link is not None and link.trouble and (command := link.command_under_way):
                return command
        return None

    def retry_connecting(self, abort: Abort) -> None:
        """For unattended retries. Each one that hangs costs a thread, so only a few may."""
        if sum(not link.has_ended for link in self._abandoned) < _MAX_HUNG_RETRIES:
            with suppress(DeviceFault):
                self.start_connecting().result(abort)

    def start_connecting(self) -> Call[None]:
        """Drop any connection and make a new one, with a new driver. Moves nothing."""
        self.close(patience_s=0.2)
        try:
            self._link = Link(self.name, self._make_driver(), self._pulse)
        except Exception as error:
            raise DeviceFault(f"{self.name} could not be set up: {error}") from error
        return self._start("connecting", self._connect)

    def close(self, patience_s: float = 0.0) -> None:
        if (link := self._link) is not None:
            self._abandoned = [*(each for each in self._abandoned if not each.has_ended), link]
            self._link = None
            link.close(patience_s)

    def describe(self) -> dict[str, Any]:
        """What is known without asking the device."""
        return {"kind": self.settings.kind, "driver": self.settings.driver}

    def _connect(self, permit: Permit[D]) -> None:
        permit.read(lambda driver: driver.connect())
        self.may_have_moved = permit.read(lambda driver: driver.may_have_moved)

    def _start(
        self, what: str, action: Action[D, T], abort: Abort | None = None, extra_s: float = 0.0
    ) -> Call[T]:
        if self._link is None:
            raise DeviceFault(f"{self.name} is not connected")
        return self._link.start(what, action, self.settings.timeout_s + extra_s, abort)

    def _finite(self, reading: float) -> float:
        if not math.isfinite(reading):
            raise DeviceFault(f"{self.name} reads {reading}")
        return float(reading)
