"""The search for an exposure time, from the dim side."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frame_checks import check_bias, where_it_clips
from gpialignd.alignment.acquisition.meters import Meter, Pixels
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import GpialignError
from gpialignd.records import Record
from gpialignd.vision.cleaning import robust_sigma

_FILL = 0.45
"""Policy, as a share of the range above the bias. A poke brightens some pixels by half."""
_MOST_GROWTH, _NEAR_ENOUGH, _MOST_TRIALS = 4.0, 1.25, 40
"""Policy. From under a quarter of the range, one step cannot reach the top."""
_AMPLE_SIGNAL_TO_NOISE, _AMPLE_OVER_BIAS_NOISE = 100.0, 1000.0
"""Policy, where the range is not known. Light that flickers never reaches the first."""
_HEADROOM = 2.0
_IN_PROPORTION = 0.8
"""Policy: the least share of the expected growth that counts as following the exposure."""
_LEAST_STILL = 0.9
"""Physics: a full well's signal never falls below this share of itself. A leak's often does."""
_FLANK = (0.15, 0.5)
"""Policy, as shares of the peak: clear of the noise, and with room to double."""
_PHOTON_NOISE, _FEWEST_PIXELS = 1.25, 200
"""Statistics: with so many pixels of each, lit ones are not so much noisier by chance."""
_LEAST_WELL_OVER_NOISE = 100.0
"""Physics: no camera's range is smaller. Fainter light hides its photon noise in the read noise."""
_STILL_SUITS = (0.3, 1.7)
"""Policy: how far the light may change before another search. The second nears the range's top."""


@dataclass(frozen=True)
class Exposure:
    """An exposure time, with the light that it was chosen for."""

    seconds: float
    signal: float
    """What the meter should read."""
    meter: Meter
    is_recalled: bool = False
    """It is an earlier run's, and no frame has borne it out yet."""

    def suits(self, frame: Pixels) -> bool:
        """Whether a frame has about the light that this exposure was chosen for."""
        low, high = _STILL_SUITS
        return low * self.signal <= self.meter.signal(frame) <= high * self.signal

    def scaled(self, factor: float, range_s: tuple[float, float]) -> "Exposure":
        """Return one that is so many times as long, as far as the range allows."""
        seconds = float(np.clip(self.seconds * factor, *range_s))
        return Exposure(seconds, self.signal * seconds / self.seconds, self.meter)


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
    from_s: float = 0.0,
) -> Exposure:
    """Lengthen the exposure until the light fills enough of the camera's range.

    The typed range is not trusted: clipping is looked for in the frames, and an exposure that clips
    is never lengthened. Nor is the time that is asked for, since a camera may have a shortest
    exposure of its own, or a fixed one. ``expose`` takes a frame of so many seconds.
    """
    check_bias(sensor, meter.bias, camera.saturation)
    shortest_s, longest_s = camera.exposure_range_s
    full = None if camera.saturation is None else camera.saturation - meter.bias
    seconds = max(from_s, shortest_s)
    last: _Trial | None = None
    ample, has_grown = None, False
    for _ in range(_MOST_TRIALS):
        frame, range_s = expose(seconds), (shortest_s, longest_s)
        trial = _Trial(seconds, meter.signal(frame), meter, light=meter.light(frame))
        is_unchanged = last is not None and trial.is_like(last)
        is_full = last is not None and trial.shows_full_wells(last, has_grown)
        if is_full or meter.is_clipped(frame):
            seconds = last.seconds if last and is_full else seconds
            if seconds == shortest_s:
                raise _saturated(sensor, camera, frame)
            full, longest_s = min(full or np.inf, trial.signal), max(seconds / 2, shortest_s)
            seconds, last, ample = max(seconds / _MOST_GROWTH, shortest_s), None, None
            continue
        has_grown |= last is not None and trial.outshines(last)
        if last and not is_unchanged and trial.lags(last, full):
            return last.scaled(_FILL * trial.signal / last.signal, range_s)
        if ample:
            return ample
        if full is not None:
            factor = _ratio(_FILL * full, trial.signal)
            if seconds == shortest_s and factor < _NEAR_ENOUGH:
                # It may have filled wells below the typed range, which only a longer one shows.
                ample, factor = trial.scaled(factor, range_s), _HEADROOM
            elif 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
                return trial.scaled(factor, range_s)
        elif (factor := _short_of_ample(trial, frame, expose)) < _NEAR_ENOUGH:
            # With no known range, one longer exposure must show that there is room above.
            ample, factor = trial.scaled(max(factor, 1), range_s), _HEADROOM * max(factor, 1)
        last = last if is_unchanged and last else trial  # A fixed exposure keeps the shortest time.
        seconds = trial.scaled(min(factor, _MOST_GROWTH), range_s).seconds
        if seconds == trial.seconds or (is_unchanged and factor < _MOST_GROWTH and not ample):
            break
    with naming_the_limit(camera, trial.seconds):
        meter.check_light(sensor, frame)
    return last or trial


@contextmanager
def naming_the_limit(camera: CameraSettings, seconds: float) -> Iterator[None]:
    """Add to an error of too much or too little light the limit that stopped the search."""
    try:
        yield
    except GpialignError as error:
        shortest_s, longest_s = camera.exposure_range_s
        limits = {("saturated", shortest_s): "min", ("no_light", longest_s): "max"}
        if (limit := limits.get((error.code, seconds))) is None:
            raise
        message = f"{error}, even at its {limit}_exposure_s of {seconds:g} s"
        raise GpialignError(message, code=error.code) from None


@dataclass(frozen=True, kw_only=True)
class _Trial(Exposure):
    light: Pixels

    @property
    def is_lit(self) -> NDArray[np.bool_]:
        """The pixels above half the peak."""
        return np.asarray(self.light > self.signal / 2)

    def shows_full_wells(self, last: "_Trial", has_grown: bool) -> bool:
        """Whether the peak has stood still, in a camera whose exposure is not fixed."""
        is_still = _LEAST_STILL * last.signal < self.signal < _NEAR_ENOUGH * last.signal
        return (
            is_still
            and self.falls_short_of(last)
            and (has_grown or self.has_brighter_flanks(last) or self.is_smooth_beside(last))
        )

    def is_smooth_beside(self, other: "_Trial") -> bool:
        """Whether the light has no photon noise between two like frames, as a full well has not."""
        change, is_unlit = self.light - other.light, self.light < self.signal / 10
        if self.is_lit.sum() < _FEWEST_PIXELS:
            return False
        if is_unlit.sum() < _FEWEST_PIXELS:
            return True
        unlit_noise = robust_sigma(change[is_unlit])
        could_be_full = self.signal > _LEAST_WELL_OVER_NOISE * unlit_noise
        return could_be_full and robust_sigma(change[self.is_lit]) < _PHOTON_NOISE * unlit_noise

    def is_like(self, other: "_Trial") -> bool:
        """Whether a longer exposure gave the same image, by a fixed exposure or a full well."""
        return (
            self.falls_short_of(other)
            and self.signal < _NEAR_ENOUGH * other.signal
            and not self.has_brighter_flanks(other)
        )

    def has_brighter_flanks(self, other: "_Trial") -> bool:
        """Whether the image has grown below its peak, as it still does when the wells are full."""
        now, before = (it.light - np.percentile(it.light, 5) for it in (self, other))
        is_flank = (before > _FLANK[0] * other.signal) & (before < _FLANK[1] * other.signal)
        return bool(now[is_flank].sum() > _NEAR_ENOUGH * before[is_flank].sum())

    def outshines(self, last: "_Trial") -> bool:
        """Whether a clear peak has grown by more than a leak flickers."""
        return self.meter.is_clear(last.signal) and self.signal > _NEAR_ENOUGH**2 * last.signal

    def lags(self, last: "_Trial", full: float | None) -> bool:
        """Whether the peak has stopped growing, as it does in a camera that saturates softly."""
        is_high = last.signal > (full or 0) * _FILL / _MOST_GROWTH  # Or it has another cause.
        return is_high and self.falls_short_of(last)

    def falls_short_of(self, last: "_Trial") -> bool:
        """Whether a clear signal grew by less than the exposure did."""
        growth = self.seconds / last.seconds
        # A shorter exposure that falls short shows that the light has dimmed, as a leak does.
        is_short = growth > 1 and self.signal < _IN_PROPORTION * growth * last.signal
        return self.meter.is_clear(last.signal) and is_short


def _saturated(sensor: str, camera: CameraSettings, frame: Pixels) -> GpialignError:
    return GpialignError(
        f"{sensor} is saturated{where_it_clips(frame, camera.saturation)}, "
        f"even at its min_exposure_s of {camera.exposure_range_s[0]:g} s",
        code="saturated",
    )


def _short_of_ample(trial: Exposure, frame: Pixels, expose: Callable[[float], Pixels]) -> float:
    """Return the factor by which the signal is too small. Noise grows at most as its root."""
    meter = trial.meter
    if not meter.is_clear(trial.signal):
        return _MOST_GROWTH
    factor = _ratio(_AMPLE_SIGNAL_TO_NOISE, meter.signal_to_noise(frame, expose(trial.seconds)))
    most = _ratio(_AMPLE_OVER_BIAS_NOISE * meter.noise, trial.signal) if meter.noise else np.inf
    return float(min(factor**1.5, most))


def _ratio(wanted: float, seen: float) -> float:
    return wanted / seen if seen > 0 else _MOST_GROWTH
