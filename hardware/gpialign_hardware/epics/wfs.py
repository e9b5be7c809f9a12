"""A free-running wavefront sensor that publishes its maps as two waveforms, and counts them."""

import time

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialignd.devices.interfaces import Frame, Settings, WavefrontSensor


class WfsOptions(Settings):
    intensity: PvName
    phase: PvName
    counter: PvName
    """Changes after each new pair of maps."""
    subapertures: tuple[PositiveInt, PositiveInt]
    """Columns, then rows."""
    frames_in_flight: NonNegativeInt = 2
    """How many may be under way at once: one being exposed, and one being processed."""
    min_intensity: float = 0.0
    """The phase counts only where there is more light than this."""


class EpicsWavefrontSensor(EpicsDriver, WavefrontSensor):
    Options = WfsOptions
    options: WfsOptions

    def connect(self) -> None:
        self._ioc.open(self.options.intensity, self.options.phase, self.options.counter)

    def expose(self, exposure_s: float) -> Frame:
        options, started_s = self.options, time.monotonic()
        with self._ioc.interruptible():
            for _ in range(options.frames_in_flight + 1):
                self._await_frame(exposure_s)
            maps = self._ioc.read(options.intensity, options.phase)
        shape = options.subapertures[::-1]
        data = np.array([each.reshaped(shape) for each in maps], dtype=np.float32)
        data[1, ~(data[0] > options.min_intensity)] = np.nan
        return Frame(data, started_s)

    def _await_frame(self, exposure_s: float) -> None:
        counter = self.options.counter
        count = self._ioc.number(counter)
        self._ioc.until(
            lambda: self._ioc.number(counter) != count,
            f"{counter} stands still: is the sensor running?",
            exposure_s,
        )
