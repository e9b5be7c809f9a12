"""The temperature and zenith angle, as far as their gauges can be believed."""

import time
from dataclasses import dataclass

from gpialignd.alignment.results import Conditions
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.alignment.validity.standing import GAUGES
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument

_HARMLESS_STEP = {"temperature_c": 0.5, "zenith_angle_deg": 5.0}
"""A change that is believed at once. If false, it costs about a third of a tolerance."""
_READINGS_TO_BELIEVE = 3
_WARN_FOR_S = 60.0


@dataclass
class _Jump:
    """Readings that agree with each other, but not with what was believed."""

    value: float
    since_s: float
    readings: int = 1


class GaugeFilter:
    """Believes a jump only once it has lasted for as long as so large a change would take."""

    def __init__(self, quantity: str, max_rate_per_s: float) -> None:
        self._name, self._unit = GAUGES[quantity]
        self._step = _HARMLESS_STEP[quantity]
        self._max_rate_per_s = max_rate_per_s
        self._believed: float | None = None
        self._jump: _Jump | None = None
        self._false: tuple[float, float] | None = None
        """The last value that turned out to be false, and when."""

    def take(self, value: float, now_s: float) -> float | None:
        """The value, if it is believed."""
        size = abs(value - (value if self._believed is None else self._believed))
        if size > self._step:
            jump = self._jump
            if jump and abs(value - jump.value) <= self._step + self._drift(now_s - jump.since_s):
                jump.readings += 1
            else:
                jump = self._jump = _Jump(value, now_s)
            has_lasted = size <= self._step + self._drift(now_s - jump.since_s)
            if jump.readings < _READINGS_TO_BELIEVE or not has_lasted:
                return None
        elif self._jump:
            self._false = self._jump.value, now_s
        self.believe(value)
        return value

    def has_held_since(self, moment_s: float) -> bool:
        jump = self._jump
        return bool(jump and jump.since_s <= moment_s and jump.readings >= _READINGS_TO_BELIEVE)

    def believe(self, value: float) -> None:
        self._believed, self._jump = value, None

    def trouble(self, now_s: float) -> str | None:
        if jump := self._jump:
            values = f"from {self._believed:.1f} to {jump.value:.1f}{self._unit}"
            return f"the {self._name} has jumped {values}, and is not believed yet"
        if (false := self._false) and now_s - false[1] < _WARN_FOR_S:
            return f"the {self._name} read {false[0]:.1f}{self._unit} for a moment; check its gauge"
        return None

    def _drift(self, interval_s: float) -> float:
        return self._max_rate_per_s * interval_s


class Weather:
    def __init__(self, instrument: Instrument, settings: AlignmentSettings) -> None:
        self.believed = Conditions()
        """What tracking may follow and results may record."""
        self._gauges = {
            name: instrument.gauges[each] for name, each in settings.environment if each
        }
        self._filters = {
            name: GaugeFilter(name, getattr(settings.max_rate, f"{name}_per_s"))
            for name in self._gauges
        }
        self._run_began_s = 0.0
        self._is_tracking = False

    @property
    def last_read(self) -> Conditions:
        """Believed or not: any reading is enough to cast doubt on a result."""
        return Conditions(**{name: gauge.value for name, gauge in self._gauges.items()})

    @property
    def troubles(self) -> list[str]:
        now_s = time.monotonic()
        return [trouble for each in self._filters.values() if (trouble := each.trouble(now_s))]

    def begin_run(self, abort: Abort, *, is_tracking: bool = False) -> None:
        self.read(abort)
        self._run_began_s, self._is_tracking = time.monotonic(), is_tracking

    def read(self, abort: Abort, *, measuring: bool = False) -> None:
        """A measurement cannot wait, so it goes by whatever has held since its run began.

        That is no reason for tracking, if it is on, to believe the value any sooner.
        """
        believed = {}
        for name, gauge in self._gauges.items():
            if (value := gauge.read(abort)) is not None:
                filter = self._filters[name]
                believed[name] = filter.take(value, time.monotonic())
                if measuring and filter.has_held_since(self._run_began_s):
                    believed[name] = value
                    if not self._is_tracking:
                        filter.believe(value)
        self.believed = Conditions(**believed)
