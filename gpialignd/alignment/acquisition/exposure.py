"""Finding an exposure time, from the dim side, for a measurement that gives none."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.exposure_checks import changed_size, check_light
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import GpialignError
from gpialignd.records import Record
from gpialignd.vision.cleaning import median3, robust_sigma

Pixels = NDArray[Any]

_FILL = 0.45
"""Of the range above the bias. A poke brightens some pixels by half."""
_MOST_GROWTH = 4.0
_NEAR_ENOUGH = 1.25
_MOST_TRIALS = 40
_AMPLE_SIGNAL_TO_NOISE = 100.0
_AMPLE_OVER_BIAS_NOISE = 1000.0
"""Light that flickers never reaches the other figure."""
_CLEAR_OVER_BIAS_NOISE = 25.0
_HEADROOM = 2.0
_IN_PROPORTION = 0.8
_HOT_SIGMAS = 10.0
_MOST_DRIFT = 0.15
"""Of the peak. A higher floor is light that fills the frame, and not a drift of the bias."""
_PEAK_OVER_MEDIAN = 4.0
_STILL_SUITS = (0.3, 1.7)


class Meter:
    """Measures the brightest light in a frame or cube, whatever its hot pixels and bias do.

    A dark of one pixel stands for an even bias.
    """

    def __init__(self, dark: Pixels) -> None:
        self.dark = dark
        finite = dark[np.isfinite(dark)]
        self.bias = float(np.median(finite)) if finite.size else 0.0
        self.noise = robust_sigma(finite) if finite.size else 0.0

    def light(self, frame: Pixels) -> Pixels:
        """As a cube, less the dark, and with zero wherever a pixel is undefined or hot."""
        if self.dark.size > 1 and frame.shape != self.dark.shape:
            raise changed_size()
        with np.errstate(invalid="ignore"):
            light = frame - self.dark
            is_good = np.isfinite(light) & (self.dark <= self.bias + _HOT_SIGMAS * self.noise)
        return np.where(is_good, light, 0).reshape(-1, *frame.shape[-2:])

    def signal(self, frame: Pixels) -> float:
        smooth = self._smooth(frame)
        peak = float(smooth.max())
        return peak - min(float(np.percentile(smooth[:, ::2, ::2], 5)), _MOST_DRIFT * abs(peak))

    def signal_to_noise(self, frame: Pixels, repeat: Pixels) -> float:
        """Of one bright pixel, apart from any change of the whole frame's gain or bias."""
        mean = self._smooth((frame + repeat) / 2)
        is_bright = mean >= (mean.max() + max(mean.min(), 0)) / 2
        level, change = mean[is_bright], (self.light(repeat) - self.light(frame))[is_bright]
        if not level.size or level.min() <= 0:
            return 0.0
        noise = robust_sigma(change / level) / np.sqrt(2)
        return float(1 / noise) if noise else np.inf

    def check_light(self, sensor: str, frame: Pixels) -> None:
        light = self.light(frame)
        check_light(sensor, np.where(np.isfinite(frame), light, np.nan)[len(light) // 2])

    def _smooth(self, frame: Pixels) -> Pixels:
        return np.array([median3(image) for image in self.light(frame)])


class StarMeter(Meter):
    """For a star, which lights few pixels and may be only two across."""

    def check_light(self, sensor: str, frame: Pixels) -> None:
        if self.signal(frame) <= _HOT_SIGMAS * robust_sigma(self.light(frame)):
            raise GpialignError(f"{sensor} sees no light", code="no_light")

    def _smooth(self, frame: Pixels) -> Pixels:
        light = self.light(frame)
        light -= np.median(light[:, ::3, ::3])
        return np.minimum(light, _PEAK_OVER_MEDIAN * np.array([median3(it) for it in light]))


@dataclass(frozen=True)
class Exposure:
    seconds: float
    signal: float
    """What the meter should read."""
    meter: Meter
    is_recalled: bool = False
    """It is an earlier run's, and no frame has borne it out yet."""

    def suits(self, frame: Pixels) -> bool:
        """A star, for one, dims a hundredfold as it goes behind its mask."""
        low, high = _STILL_SUITS
        return low * self.signal <= self.meter.signal(frame) <= high * self.signal


class RememberedExposure(Record):
    """It saves the next run a search, if the light is much the same."""

    seconds: float
    signal: float
    bias: float

    @classmethod
    def of(cls, exposure: Exposure) -> Self:
        return cls(seconds=exposure.seconds, signal=exposure.signal, bias=exposure.meter.bias)

    def recalled(self) -> Exposure:
        return Exposure(self.seconds, self.signal, Meter(np.full((1, 1), self.bias)), True)


def find_exposure(
    sensor: str,
    camera: CameraSettings,
    meter: Meter,
    expose: Callable[[float], Pixels],
    from_s: float | None = None,
) -> Exposure:
    """The meter's dark is at the shortest exposure. ``expose`` takes a frame of so many seconds."""
    shortest_s, longest_s = camera.exposure_range_s
    seconds, last, ample = max(from_s or 0, shortest_s), None, None

    def scaled(trial: Exposure, factor: float) -> Exposure:
        seconds = min(max(trial.seconds * factor, shortest_s), longest_s)
        return Exposure(seconds, trial.signal * seconds / trial.seconds, meter)

    for _ in range(_MOST_TRIALS):
        frame = expose(seconds)
        trial = Exposure(seconds, meter.signal(frame), meter)
        if last and _has_levelled_off(last, trial, camera):
            if last.seconds == shortest_s and trial.signal < _NEAR_ENOUGH * last.signal:
                with naming_the_limit(camera, shortest_s):
                    raise GpialignError(f"{sensor} is saturated", code="saturated")
            return scaled(last, _FILL * trial.signal / last.signal)
        if ample:
            return ample
        if camera.saturation is not None:
            factor = _ratio(_FILL * (camera.saturation - meter.bias), trial.signal)
            if 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
                return scaled(trial, factor)
        elif (factor := _short_of_ample(trial, frame, expose)) < _NEAR_ENOUGH:
            # With no known range, one longer exposure must show that there is room above.
            ample, factor = scaled(trial, max(factor, 1)), _HEADROOM * max(factor, 1)
        last, seconds = trial, scaled(trial, min(factor, _MOST_GROWTH)).seconds
        if seconds == trial.seconds:
            break
    with naming_the_limit(camera, trial.seconds):
        meter.check_light(sensor, frame)
    return trial


@contextmanager
def naming_the_limit(camera: CameraSettings, seconds: float) -> Iterator[None]:
    """For a found exposure: too much or too little light then says what stopped the search."""
    try:
        yield
    except GpialignError as error:
        shortest_s, longest_s = camera.exposure_range_s
        limits = {("saturated", shortest_s): "min", ("no_light", longest_s): "max"}
        if (limit := limits.get((error.code, seconds))) is None:
            raise
        message = f"{error}, even at its {limit}_exposure_s of {seconds:g} s"
        raise GpialignError(message, code=error.code) from None


def _has_levelled_off(last: Exposure, trial: Exposure, camera: CameraSettings) -> bool:
    meter, growth = last.meter, trial.seconds / last.seconds
    clear = _CLEAR_OVER_BIAS_NOISE * meter.noise
    if camera.saturation is not None:  # Far below its range, the cause would be something else.
        clear = max(clear, (camera.saturation - meter.bias) * _FILL / _MOST_GROWTH)
    return last.signal > clear and trial.signal < _IN_PROPORTION * growth * last.signal


def _short_of_ample(trial: Exposure, frame: Pixels, expose: Callable[[float], Pixels]) -> float:
    """By what factor. Noise grows with the light too, at most as its root."""
    meter = trial.meter
    if trial.signal <= _CLEAR_OVER_BIAS_NOISE * meter.noise:
        return _MOST_GROWTH
    factor = _ratio(_AMPLE_SIGNAL_TO_NOISE, meter.signal_to_noise(frame, expose(trial.seconds)))
    most = _ratio(_AMPLE_OVER_BIAS_NOISE * meter.noise, trial.signal) if meter.noise else np.inf
    return float(min(factor**1.5, most))


def _ratio(wanted: float, seen: float) -> float:
    return wanted / seen if seen > 0 else _MOST_GROWTH
