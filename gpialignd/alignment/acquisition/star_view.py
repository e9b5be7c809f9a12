"""A science camera and the DM together, for recipes that must adapt their frames as they go.

A star brightens a thousandfold as it leaves its mask. So after any move the exposure is found
again from the dim side, and a typed one is only the longest allowed.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.exposure import (
    Exposure,
    StarMeter,
    find_exposure,
    naming_the_limit,
)
from gpialignd.alignment.acquisition.pokes import FIRST_POKE_UM, largest_poke_um, within_room
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.settings import MeasurementSettings
from gpialignd.devices.camera import GuardedCamera
from gpialignd.devices.mirror import GuardedMirror, Surface
from gpialignd.errors import GpialignError, NoPattern, Refused
from gpialignd.vision.star_frames import cleaned
from gpialignd.vision.wave_spots import beyond_the_star

Pixels = NDArray[Any]
K = TypeVar("K")

_SPOT_RAD, _SPOT_SHARE_OF_STROKE = 0.3, 0.3
"""Each spot then has 2 % of the star's light."""
_CAUTION = 4.0
"""Patterns that have not been tried yet get an exposure this much shorter."""
_MOST_OVER_EXPECTED = 1.9
_DARK_FRAMES = 8
_TRIES = 3
_FEWEST_ACTUATORS = 8
_SHORTFALL_PER_RAD2 = 0.75 * 1.25
"""Doubling three waves to a height a multiplies their spots' light by 4 exp(-this a²)."""
_CLEAR_RAD, _LEAST_RAD = 0.5, 0.2


class Exposer(NamedTuple):
    """Each frame passes the guards of the run. A cube is given as its middle slice."""

    lit: Callable[[float, int, Surface | None], Pixels]
    dark: Callable[[float, int], Pixels]
    moves: Callable[[], Hashable]
    """It differs once a wheel or an axis has moved."""
    progress: Callable[[str], None]


class _Overexposed(Exception):
    pass


class StarView:
    def __init__(
        self, exposer: Exposer, camera: GuardedCamera, dm: GuardedMirror, own: MeasurementSettings
    ) -> None:
        self.waves = Waves(dm.settings)
        self.most_um = abs(own.poke_um or largest_poke_um(dm.settings))
        self.method: tuple[Hashable, str] = None, ""
        """For a recipe that has several: the one that has suited since these moves."""
        self.moves = exposer.moves
        self._exposer, self._sensor, self._dm = exposer, camera.name, dm
        longest_s = own.exposure_s or camera.settings.max_exposure_s
        self._camera = camera.settings.model_copy(update={"max_exposure_s": longest_s})
        self._exposure: Exposure | None = None
        self._metered_after: Hashable = None
        self._dark: tuple[float, Pixels] | None = None

    @property
    def seconds(self) -> float:
        return self._exposure.seconds if self._exposure else 0.0

    def take(self, pokes_um: Sequence[tuple[K, Surface | None]], frames: int) -> dict[K, Pixels]:
        """The mean frame for each key. They are taken in order, at one exposure that suits all."""
        safe = [None if it is None else self._within_room(it) for _, it in pokes_um]
        counts = Counter(key for key, _ in pokes_um)
        brightest: list[Surface | None] = []
        for _ in range(_TRIES):
            if self._metered_after != self._exposer.moves():
                self._meter([*brightest, *safe], None)
            means: dict[K, Pixels] = {}
            try:
                for (key, _), poke_um in zip(pokes_um, safe, strict=True):
                    means[key] = means.get(key, 0) + self._checked(poke_um, frames) / counts[key]
                return means
            except _Overexposed:  # Metering tries only some of the pokes, but always the first.
                self._metered_after, brightest = None, [poke_um]
        with naming_the_limit(self._camera, self.seconds):
            raise GpialignError(f"the star keeps saturating {self._sensor}", code="saturated")

    def dark(self, frames: int = _DARK_FRAMES) -> Pixels:
        """For the frames last taken."""
        if self._dark is None or self._dark[0] != self.seconds:
            self._dark = self.seconds, self._exposer.dark(self.seconds, frames)
        return self._dark[1]

    def spot_waves_um(self) -> list[Surface]:
        size_um = min(_SPOT_RAD * self.um_per_rad, _SPOT_SHARE_OF_STROKE * self.most_um)
        return [size_um * wave for wave in self.waves.spot_waves()]

    def forget_exposure(self) -> None:
        self._metered_after = None

    def forget_dark(self) -> None:
        self._dark = None

    @cached_property
    def um_per_rad(self) -> float:
        """Neither the wavelength nor the DM's gain is known: waves grow until their spots lag."""
        if self.waves.diameter < _FEWEST_ACTUATORS:
            raise Refused(f"spots need at least {_FEWEST_ACTUATORS} actuators across the pupil")
        pattern, last = sum(self.waves.spot_waves()), None
        most_um = self.most_um / len(self.waves.spot_cycles)
        for size_um in most_um / 2.0 ** np.arange(
            max(math.log2(most_um / FIRST_POKE_UM), 1) // 1, -1, -1
        ):
            self._exposer.progress(f"trying waves of {1000 * size_um:.2g} nm on {self._sensor}")
            push_um = self._within_room(size_um * pattern)
            self._meter([push_um, None], self.seconds / _CAUTION if last else None)
            taken = self.take(list(enumerate([push_um, None, -push_um, None])), 2)
            pushed, flat, pulled, again = cleaned(list(taken.values()), self._star_meter.dark)
            change = (pushed + pulled - flat - again) / 2
            # What leaks past a mask comes and goes with the pointing.
            star = np.maximum(flat, again)
            added = beyond_the_star(np.minimum(pushed, pulled) - 2 * star, star)
            change /= self.seconds
            height_rad = 0.0
            if last and last[1] and added.any():
                shortfall = 4 * np.sum(added * last[0]) / np.sum(added * change)
                height_rad = math.sqrt(math.log(max(shortfall, 1)) / _SHORTFALL_PER_RAD2)
            if height_rad > _CLEAR_RAD:
                break
            last = change, bool(added.any())
        self._metered_after = None
        if not added.any():
            raise NoPattern(
                f"waves of up to {size_um:.2g} um on the DM make no spots on {self._sensor}: "
                "check that the DM is powered, that the star is within 0.5 waves of focus, "
                "and that the camera sees 12 λ/D around it"
            )
        return float(size_um / max(height_rad, _LEAST_RAD))

    @cached_property
    def _star_meter(self) -> StarMeter:
        return StarMeter(self._exposer.dark(self._camera.exposure_range_s[0], 1))

    def _meter(self, pokes_um: Sequence[Surface | None], from_s: float | None) -> None:
        meter, shortest_s = self._star_meter, self._camera.exposure_range_s[0]

        def brightest(seconds: float, among: Sequence[Surface | None]) -> Pixels:
            self._exposer.progress(f"finding the exposure of {self._sensor} ({seconds:.3g} s)")
            return max((self._exposer.lit(seconds, 1, it) for it in among), key=meter.signal)

        first = [None, *(it for it in pokes_um[:1] if it is not None)]
        found = find_exposure(
            self._sensor, self._camera, meter, lambda s: brightest(s, first), from_s
        )
        if rest := [it for it in pokes_um[1:] if it is not None][
            :: max(len(pokes_um) // 16, 1) | 1
        ]:
            trial_s = max(found.seconds / _CAUTION, shortest_s)
            signal = meter.signal(brightest(trial_s, rest)) * found.seconds / trial_s
            if signal > found.signal:
                seconds = max(found.seconds * found.signal / signal, shortest_s)
                found = Exposure(seconds, signal * seconds / found.seconds, meter)
        self._exposure = found
        self._metered_after = self._exposer.moves()

    def _checked(self, poke_um: Surface | None, frames: int) -> Pixels:
        assert self._exposure is not None
        frame, meter = self._exposer.lit(self.seconds, frames, poke_um), self._star_meter
        most = _MOST_OVER_EXPECTED * self._exposure.signal
        if self._camera.saturation is not None:
            most = 0.95 * (self._camera.saturation - meter.bias)
        is_plain = frame.shape == meter.dark.shape and frame.max() - meter.bias <= most
        if not is_plain and meter.signal(frame) > most:  # The meter refuses another size.
            raise _Overexposed
        return frame

    def _within_room(self, poke_um: Surface) -> Surface:
        return within_room(
            poke_um.clip(-self.most_um, self.most_um), self._dm.flat_um, self._dm.settings
        )
