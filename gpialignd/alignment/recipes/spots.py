"""Copies of the star, made by sine waves on the DM, for the recipes that look at a star."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.alignment.acquisition.imager import DARK, FrameSpec, Imager, Light, View
from gpialignd.alignment.acquisition.meters import Pixels
from gpialignd.alignment.acquisition.pokes import (
    FIRST_POKE_UM,
    grow_poke,
    largest_poke_um,
    within_room,
)
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.recipes.base import Layout, TakeSet, Traits
from gpialignd.alignment.settings import MeasurementSettings
from gpialignd.devices.mirror import Surface
from gpialignd.errors import GpialignError, NoPattern, Refused
from gpialignd.vision.cleaning import Image
from gpialignd.vision.star_frames import cleaned
from gpialignd.vision.wave_spots import beyond_the_star

Key = TypeVar("Key")

_SPOT_RAD, _SPOT_SHARE_OF_STROKE = 0.3, 0.3
"""Physics, and then policy. Each spot then has 2 % of the star's light."""
_DARK_FRAMES = 8
_FEWEST_ACTUATORS = 8
_SHORTFALL_PER_RAD2 = 0.75 * 1.25
"""Physics: doubling three waves to a height a multiplies their spots' light by 4 exp(-this a²)."""
_CLEAR_RAD, _LEAST_RAD = 0.5, 0.2
"""Tuned on the simulated lab: a height whose shortfall is clear, and the least that is assumed."""


@dataclass(frozen=True)
class _Trial:
    size_um: float
    change_per_s: Image
    """The light that the waves moved."""
    has_spots: bool
    height_rad: float


class SpotMaker:
    """Puts waves on the DM, in radians of light, and takes the frames."""

    def __init__(self, imager: Imager, settings: MeasurementSettings) -> None:
        self.imager = imager
        self.waves = Waves(imager.dm)
        self.most_um = abs(settings.poke_um or largest_poke_um(imager.dm))

    def take(
        self, pokes_um: Sequence[tuple[Key, Surface | None]], frames: int
    ) -> dict[Key, Pixels]:
        """Return the mean frame for each key. They are taken in order, at one exposure."""
        names = {key: repr(key) for key, _ in pokes_um}
        specs = [FrameSpec(names[key], self._within_room(poke_um)) for key, poke_um in pokes_um]
        taken = self.imager.take(specs, frames)
        return {key: taken[name] for key, name in names.items()}

    def dark(self, frames: int = _DARK_FRAMES) -> Pixels:
        """Return a dark for the frames last taken."""
        return self.imager.take([DARK], frames)[DARK.name]

    def spot_waves_um(self) -> list[Surface]:
        """Return the three waves whose spots show the star."""
        size_um = min(_SPOT_RAD * self.um_per_rad, _SPOT_SHARE_OF_STROKE * self.most_um)
        return [size_um * wave for wave in self.waves.spot_waves()]

    @cached_property
    def _room_um(self) -> float:
        """The stroke that one of those waves leaves for a shape beside it."""
        return float(self.most_um - np.abs(self.spot_waves_um()).max())

    def in_um(self, shapes_rad: ArrayLike, peak_rad: float | None = None) -> Surface:
        """Return shapes to go beside a wave. They shrink together until their peak has room."""
        peak_rad = peak_rad or np.abs(shapes_rad).max()
        shapes_um = min(self.um_per_rad, self._room_um / peak_rad) * np.asarray(shapes_rad)
        return np.asarray(shapes_um.clip(-self._room_um, self._room_um))

    @cached_property
    def um_per_rad(self) -> float:
        """The stroke that makes a radian, found by doubling the waves until their spots lag."""
        if self.waves.diameter < _FEWEST_ACTUATORS:
            raise Refused(f"spots need at least {_FEWEST_ACTUATORS} actuators across the pupil")
        most_um = self.most_um / len(self.waves.spot_cycles)
        doublings = max(math.log2(most_um / FIRST_POKE_UM), 1) // 1
        trials: list[_Trial] = []

        def attempt(size_um: float) -> _Trial:
            try:
                trials.append(self._try_waves(size_um, trials[-1] if trials else None))
            except GpialignError as error:
                if error.code != "no_light" or size_um == most_um:
                    raise
                if not trials:  # A good mask can hide small waves, but darkness hides these too.
                    self._try_waves(most_um, None)
                trials.append(_Trial(size_um, np.zeros(0), has_spots=False, height_rad=0))
            return trials[-1]

        def growth(so_far: list[_Trial]) -> float:
            return 1 if so_far[-1].height_rad > _CLEAR_RAD else 2

        last = grow_poke(attempt, growth, most_um, most_um / 2**doublings)[-1]
        self.imager.forget(View.LIT)
        if not last.has_spots:
            raise NoPattern(
                f"waves of up to {last.size_um:.2g} um on the DM make no spots on "
                f"{self.imager.viewing.sensor}: check that the DM is powered, that the star is "
                "within 0.5 waves of focus, and that the camera sees 12 λ/D around it"
            )
        return float(last.size_um / max(last.height_rad, _LEAST_RAD))

    @cached_property
    def _first_dark(self) -> Pixels:
        return self.dark(1)

    def _try_waves(self, size_um: float, half: _Trial | None) -> _Trial:
        """Push and pull all three waves, and compare their spots with those of half the height."""
        imager = self.imager
        imager.progress(f"trying waves of {1000 * size_um:.2g} nm on {imager.viewing.sensor}")
        imager.forget(View.LIT)
        push_um = size_um * np.sum(self.waves.spot_waves(), axis=0)
        taken = self.take(list(enumerate([push_um, None, -push_um, None])), 2)
        pushed, flat, pulled, again = cleaned(list(taken.values()), self._first_dark)
        change_per_s = (pushed + pulled - flat - again) / 2 / (imager.exposure_s() or 1)
        star = np.maximum(flat, again)  # What leaks past a mask comes and goes with the pointing.
        added = beyond_the_star(np.minimum(pushed, pulled) - 2 * star, star)
        height_rad = 0.0
        if half and half.has_spots and added.any():
            shortfall = 4 * np.sum(added * half.change_per_s) / np.sum(added * change_per_s)
            height_rad = math.sqrt(math.log(max(shortfall, 1)) / _SHORTFALL_PER_RAD2)
        return _Trial(size_um, change_per_s, bool(added.any()), height_rad)

    def _within_room(self, poke_um: Surface | None) -> Surface | None:
        if poke_um is None:
            return None
        clipped_um = poke_um.clip(-self.most_um, self.most_um)
        return within_room(clipped_um, self.imager.flat_um, self.imager.dm)


def star_traits(acquire: Callable[[Imager, Layout], TakeSet], max_step: float) -> Traits:
    """Return those of a recipe that starts far out, and has dozens of patterns in a set."""
    defaults = {"max_step": max_step, "max_corrections": 6, "max_frames": 8}
    return Traits(acquire=acquire, light=Light.STAR, is_costly=True, defaults=defaults)
